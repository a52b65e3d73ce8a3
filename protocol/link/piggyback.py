"""What the link says for itself, after a frame's other fields. Older releases ignore it."""

import math
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

from protocol.errors import Drop
from protocol.link.fields import check_counts, fields, records, require
from protocol.link.pairing import MAX_SHARED_LINES
from protocol.settings import Thresholds

DISCLOSES = 1  # the sender lets its name be carried
SPARE = 2  # its twin counts for the station
KNOWS_YOU = 4  # it holds the receiver's introduction
RUNS_ERRANDS = 8  # with the tally, it takes frames of that kind
HAS_BUSES = 16  # its lines leave from several, so its term is no plain sum
KEEPS_JOURNAL = 32  # it takes a journal's pieces in errands, whatever the estimator

# Of a station that can be stood in for.
MAX_INNER_LINES = 16

# Far above any real line, and far below where sums of such lose their range.
MAX_MW = 1e12
_SWAPPED = struct.Struct(">IddH")
_INNER = struct.Struct(">IIff")
_KEY = struct.Struct(">I")
_INTRODUCTION_FIELDS = 7  # at least
_AGE_STEPS_PER_SECOND = 10
_NO_VALUE, _DISPUTED = 0x7FFF, 0x8000


class InnerLine(NamedTuple):
    """A line that no other station meters, between buses that are known by their keys."""

    bus: int
    to_bus: int
    flow_mw: float
    limit_mw: float


class Introduction(NamedTuple):
    station: int  # 0 if the sender has no name
    flags: int
    expected_nodes: int
    lines: int  # that it has read, or 0 if it does not know yet
    your_lines: int  # that its config says the receiver has, or 0 if they share none
    rank: int  # of two runs of one station, the lower counts
    rival: int | None  # the lowest rank of another run of the receiver's station that it hears
    inner: tuple[InnerLine, ...] = ()
    thresholds: Thresholds | None = None  # None from an earlier release
    passive: frozenset[int] = frozenset()  # its buses that have no load or plant


class SharedReading(NamedTuple):
    """One line, as the sender's own meter shows it."""

    key: int
    flow_mw: float
    limit_mw: float
    age: float | None  # in seconds; None if it has no value
    disputed: bool


class Piggyback(NamedTuple):
    introduction: Introduction | None
    swap: tuple[SharedReading, ...]


def pack_swap(lines: Iterable[SharedReading]) -> bytes:
    def steps(age: float | None) -> int:
        return _NO_VALUE if age is None else min(math.ceil(age * _AGE_STEPS_PER_SECOND), _NO_VALUE)

    return b"".join(
        _SWAPPED.pack(key, flow, limit, steps(age) | _DISPUTED * disputed)
        for key, flow, limit, age, disputed in lines
    )


def pack_inner(lines: Iterable[InnerLine]) -> bytes:
    return b"".join(_INNER.pack(*line) for line in lines)


def parse_inner(packed: Any) -> tuple[InnerLine, ...]:
    found = tuple(map(InnerLine._make, records(packed, _INNER, MAX_INNER_LINES)))
    for line in found:
        require(abs(line.flow_mw) <= MAX_MW and 0 <= line.limit_mw <= MAX_MW, Drop.BAD_VALUE)
    return found


def pack_keys(keys: Iterable[int]) -> bytes:
    return b"".join(map(_KEY.pack, sorted(keys)))


def parse_thresholds(packed: Any) -> Thresholds:
    found = fields(packed, len(Thresholds._fields))
    for value, default, lowest in zip(found, Thresholds(), (0, 0, -1, 0, 0, 0), strict=True):
        is_number = type(value) in (int, float) and lowest <= value < math.inf
        require(is_number or value is default is None, Drop.BAD_VALUE)
    return Thresholds(*found)


def pack(introduction: tuple[Any, ...] | None, swap: bytes) -> Any:
    return (introduction, swap) if introduction else swap


def parse(packed: Any) -> Piggyback | None:
    if packed is None:
        return None
    if type(packed) is bytes:
        return Piggyback(None, _swap(packed))
    introduction, swap = fields(packed, 2)
    return Piggyback(_introduction(introduction), _swap(swap))


def _introduction(packed: Any) -> Introduction:
    found = Introduction(*fields(packed, _INTRODUCTION_FIELDS))
    check_counts(*found[:5])
    check_counts(found.rank, 0 if found.rival is None else found.rival, most=math.inf)
    inner, thresholds, passive = (*packed[_INTRODUCTION_FIELDS:], None, None, None)[:3]
    if found.flags & HAS_BUSES and inner is not None:
        found = found._replace(inner=parse_inner(inner))
    if type(thresholds) is not tuple:
        return found
    keys = frozenset(key for (key,) in records(passive or b"", _KEY, 2 * MAX_INNER_LINES))
    return found._replace(thresholds=parse_thresholds(thresholds), passive=keys)


def _swap(packed: Any) -> tuple[SharedReading, ...]:
    found = []
    for key, flow, limit, state in records(packed, _SWAPPED, MAX_SHARED_LINES):
        steps = state & _NO_VALUE
        age = None if steps == _NO_VALUE else steps / _AGE_STEPS_PER_SECOND
        require(age is None or (abs(flow) <= MAX_MW and 0 < limit <= MAX_MW), Drop.BAD_VALUE)
        found.append(SharedReading(key, flow, limit, age, bool(state & _DISPUTED)))
    return tuple(found)
