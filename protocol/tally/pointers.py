"""Where to look: the names that a wave carries, from nodes that disclose theirs."""

import struct
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from protocol.link.fields import (
    array,
    as_name,
    check_counts,
    check_name,
    records,
)
from protocol.metric import HEAVIEST_LINES, MAX_LOADING
from protocol.result.estimate import Absence, LoadedLine

MAX_ABSENT = 10
# Of all absent names together, so that any totals fit a datagram.
_ABSENT_BYTES = 280
_MAX_WITNESSES = 32
_WITNESS = struct.Struct(">H")
_LOADING_STEPS = 10_000
_REASONS = ("silent", "no reading")


class NamedPlaces(NamedTuple):
    lines: tuple[tuple[int, str, str], ...] = ()  # loading, node and line; the heaviest first
    absent: tuple[tuple[int, str], ...] = ()  # the reason's number, and the node
    # A link that is down makes each end report the other. So a node with a silent neighbour
    # adds a hash of its own name, which strikes that name from the list.
    witnesses: frozenset[int] = frozenset()

    @classmethod
    def of(
        cls,
        name: str | None,
        heaviest: Iterable[tuple[float, str]] | None,
        silent: Iterable[str],
        is_doubted: bool,
    ) -> "NamedPlaces":
        """`heaviest` is None without a reading. `silent` are neighbours that disclosed a name."""
        absent = [(0, each) for each in silent]
        if not name:
            return _bounded((), absent, frozenset())
        lines = [(round(x * _LOADING_STEPS), name, as_name(line)) for x, line in heaviest or ()]
        absent += [(1, name)] * (heaviest is None)
        return _bounded(lines, absent, frozenset([_hash(name)] * is_doubted))

    def plus(self, other: "NamedPlaces") -> "NamedPlaces":
        if not any(other):
            return self
        witnesses = self.witnesses | other.witnesses
        return _bounded(self.lines + other.lines, self.absent + other.absent, witnesses)

    def final(self, nobody_is_lost: bool) -> "NamedPlaces":
        return NamedPlaces(self.lines, tuple(a for a in self.absent if a[0] or not nobody_is_lost))

    def loaded_lines(self) -> tuple[LoadedLine, ...]:
        once: dict[tuple[str, str], LoadedLine] = {}
        for x, node, line in self.lines:
            once.setdefault((node, line), LoadedLine(node, line, x / _LOADING_STEPS))
        return tuple(once.values())

    def absences(self) -> tuple[Absence, ...]:
        return tuple(Absence(node, _REASONS[reason]) for reason, node in self.absent)

    def pack(self) -> tuple[Any, ...]:
        return self.lines, self.absent, b"".join(map(_WITNESS.pack, sorted(self.witnesses)))


def parse_pointers(lines: Any, absent: Any, witnesses: Any) -> NamedPlaces:
    _check_entries(lines, HEAVIEST_LINES, 3, round(MAX_LOADING * _LOADING_STEPS))
    _check_entries(absent, MAX_ABSENT, 2, len(_REASONS) - 1)
    hashes = (each for (each,) in records(witnesses, _WITNESS, _MAX_WITNESSES))
    return _bounded(lines, absent, frozenset(hashes))


def _check_entries(entries: Any, most: int, length: int, largest: int) -> None:
    for entry in array(entries, most=most):
        number, *names = array(entry, length, length)
        check_counts(number, most=largest)
        for name in names:
            check_name(name)


def _hash(name: str) -> int:
    return zlib.crc32(name.encode()) & 0xFFFF


def _bounded(
    lines: Iterable[tuple[int, str, str]],
    absent: Iterable[tuple[int, str]],
    witnesses: frozenset[int],
) -> NamedPlaces:
    kept: list[tuple[int, str]] = []
    size = 0
    for reason, name in sorted(set(absent)):
        if reason or _hash(name) not in witnesses:
            size += len(name.encode())
            if size > _ABSENT_BYTES or len(kept) == MAX_ABSENT:
                break
            kept.append((reason, name))
    if len(witnesses) > _MAX_WITNESSES:
        witnesses = frozenset(sorted(witnesses)[:_MAX_WITNESSES])
    heaviest = sorted(lines, reverse=True)
    # A neighbour that stands in may name a line that its station names too. Repeats go last.
    if len({entry[1:] for entry in heaviest}) < len(heaviest):
        places = [entry[1:] for entry in heaviest]
        order = sorted(range(len(places)), key=lambda i: places[i] in places[:i])
        heaviest = [heaviest[i] for i in order]
    return NamedPlaces(tuple(heaviest[:HEAVIEST_LINES]), tuple(kept), witnesses)
