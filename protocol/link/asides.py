"""What the link says for itself, after a frame's other fields. Older releases ignore it."""

import math
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

from protocol.errors import BadFrame, Drop
from protocol.pairing import MAX_SHARED_LINES

DISCLOSES = 1  # the sender lets its name be carried
SPARE = 2  # its twin counts for the station
KNOWS_YOU = 4  # it holds the receiver's introduction
RUNS_ERRANDS = 8  # with the tally, it takes frames of that kind
HAS_BUSES = 16  # its lines leave from several, so its term is no plain sum

# Of a station that can be stood in for.
MAX_INNER_LINES = 16

# Far above any real line, and far below where sums of such lose their range.
MAX_MW = 1e12
_SWAPPED = struct.Struct(">IddH")
_INNER = struct.Struct(">IIff")
_INTRODUCTION_FIELDS = 7  # at least
_AGE_STEPS_PER_SECOND = 10
_NO_VALUE, _DISPUTED = 0x7FFF, 0x8000
_MAX_COUNT = (1 << 32) - 1


class Inner(NamedTuple):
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
    inner: tuple[Inner, ...] = ()


class Swapped(NamedTuple):
    """One line, as the sender's own meter shows it."""

    key: int
    flow_mw: float
    limit_mw: float
    age: float | None  # in seconds; None if it has no value
    disputed: bool


class Aside(NamedTuple):
    introduction: Introduction | None
    swap: tuple[Swapped, ...]


def pack_swap(lines: Iterable[Swapped]) -> bytes:
    def steps(age: float | None) -> int:
        return _NO_VALUE if age is None else min(math.ceil(age * _AGE_STEPS_PER_SECOND), _NO_VALUE)

    return b"".join(
        _SWAPPED.pack(key, flow, limit, steps(age) | _DISPUTED * disputed)
        for key, flow, limit, age, disputed in lines
    )


def pack_inner(lines: Iterable[Inner]) -> bytes:
    return b"".join(_INNER.pack(*line) for line in lines)


def parse_inner(packed: Any) -> tuple[Inner, ...]:
    most = MAX_INNER_LINES * _INNER.size
    if type(packed) is not bytes or len(packed) % _INNER.size or len(packed) > most:
        raise BadFrame(Drop.MALFORMED, "inner lines")
    found = tuple(map(Inner._make, _INNER.iter_unpack(packed)))
    if not all(abs(x.flow_mw) <= MAX_MW and 0 <= x.limit_mw <= MAX_MW for x in found):
        raise BadFrame(Drop.BAD_VALUE)
    return found


def pack(introduction: tuple[Any, ...] | None, swap: bytes) -> Any:
    return (introduction, swap) if introduction else swap


def parse(packed: Any) -> Aside | None:
    if packed is None:
        return None
    if type(packed) is bytes:
        return Aside(None, _swap(packed))
    if type(packed) is not tuple or len(packed) < 2 or type(packed[1]) is not bytes:
        raise BadFrame(Drop.MALFORMED, "aside")
    return Aside(_introduction(packed[0]), _swap(packed[1]))


def _introduction(packed: Any) -> Introduction:
    if type(packed) is not tuple or len(packed) < _INTRODUCTION_FIELDS:
        raise BadFrame(Drop.MALFORMED, "aside")
    found = Introduction(*packed[:_INTRODUCTION_FIELDS])
    numbers = *found[:6], 0 if found.rival is None else found.rival
    if set(map(type, numbers)) != {int}:
        raise BadFrame(Drop.MALFORMED, "aside")
    if min(numbers) < 0 or max(numbers[:5]) > _MAX_COUNT:
        raise BadFrame(Drop.BAD_VALUE)
    if found.flags & HAS_BUSES and len(packed) > _INTRODUCTION_FIELDS:
        return found._replace(inner=parse_inner(packed[_INTRODUCTION_FIELDS]))
    return found


def _swap(packed: bytes) -> tuple[Swapped, ...]:
    count, rest = divmod(len(packed), _SWAPPED.size)
    if rest or count > MAX_SHARED_LINES:
        raise BadFrame(Drop.MALFORMED, "aside")
    found = []
    for key, flow, limit, state in _SWAPPED.iter_unpack(packed):
        steps = state & _NO_VALUE
        age = None if steps == _NO_VALUE else steps / _AGE_STEPS_PER_SECOND
        if age is not None and not (abs(flow) <= MAX_MW and 0 < limit <= MAX_MW):
            raise BadFrame(Drop.BAD_VALUE)
        found.append(Swapped(key, flow, limit, age, bool(state & _DISPUTED)))
    return tuple(found)
