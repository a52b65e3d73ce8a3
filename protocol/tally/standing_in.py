"""A silent station's term, put together from the far ends of its lines.

R_n P = (Σ C) log P − Σ C log f, with P = Σ f, over the lines that leave it. Each of those sums
can be added up line by line, by whichever neighbour meters the other end.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from protocol.link.pairing import station_key
from protocol.link.piggyback import InnerLine
from protocol.metric import Line, strain_of
from protocol.result.uncertainty import GridSums, SumBounds, added
from protocol.settings import Settings

# Bounds that let an echo fit a datagram.
MAX_SHARES, MAX_FOLDED, MAX_PRESENT = 8, 64, 24
MAX_LINES = 0xFFFF
# Multiples of this add up exactly, so the same readings give the same bits on any tree.
_GRAIN = 2.0**-36
_NOTHING = GridSums()
MAX_BUS_SHARES, MAX_BUSES = 8, 12


class Share(NamedTuple):
    """Some of one station's lines."""

    station: int
    seen: int
    lines: int  # that it has in all
    power: float
    capacity: float  # Σ C, over the natural logarithm of the base
    capacity_log_flow: float  # Σ C log f
    stressed: float
    max_loading: float
    unsure: bool = False  # from a node that has just started, and may only not have met it yet

    @classmethod
    def of(cls, station: int, total: int, lines: Sequence[Line], settings: Settings) -> "Share":
        """`lines` are as that station would meter them."""
        outgoing = settings.counted(lines)
        base, strain = settings.log_base, strain_of(outgoing)
        sums = (
            math.fsum(line.flow_mw for line in outgoing),
            math.fsum(line.limit_mw for line in outgoing) / math.log(base),
            math.fsum(line.limit_mw * math.log(line.flow_mw, base) for line in outgoing),
            strain.stressed_mw,
        )
        power, capacity, logs, stressed = map(_on_the_grain, sums)
        counts = len(lines), min(total, MAX_LINES)
        return cls(station, *counts, power, capacity, logs, stressed, strain.max_loading)

    def plus(self, other: "Share") -> "Share":
        return Share(
            self.station,
            min(self.seen + other.seen, MAX_LINES),
            max(self.lines, other.lines),
            self.power + other.power,
            self.capacity + other.capacity,
            self.capacity_log_flow + other.capacity_log_flow,
            self.stressed + other.stressed,
            max(self.max_loading, other.max_loading),
            self.unsure or other.unsure,
        )

    def term(self) -> GridSums:
        if self.power <= 0:
            return _NOTHING
        weighted = self.capacity * math.log(self.power) - self.capacity_log_flow
        return GridSums(self.power, _on_the_grain(max(weighted, 0)), min(self.stressed, self.power))


class StandIns(NamedTuple):
    """Shares stay apart up to the starter if there is room, as their station may yet turn up."""

    shares: tuple[Share, ...] = ()
    # Stations that are in the wave themselves, though no neighbour of theirs knows.
    present: frozenset[int] = frozenset()
    folded: frozenset[int] = frozenset()  # stations whose shares are complete, and are in `sums`
    sums: GridSums = _NOTHING
    max_loading: float = 0.0
    barred: bool = False  # too many are present to list them
    unsure: bool = False  # some share in `sums` is

    def plus(self, other: "StandIns") -> "StandIns":
        if other is NOBODY:
            return self
        present = self.present | other.present
        if self.barred or other.barred or len(present) > MAX_PRESENT:
            return StandIns(barred=True)
        by_station: dict[int, Share] = {}
        for share in sorted(self.shares + other.shares):
            if share.station not in present:
                earlier = by_station.get(share.station)
                by_station[share.station] = earlier.plus(share) if earlier else share
        merged = StandIns(tuple(by_station.values()), present)
        for part in (self, other):
            # A folded term cannot be taken out again, so all that it lies among go missing.
            if not part.folded & (present | merged.folded):
                merged = merged._with(part.folded, part.sums, part.max_loading, part.unsure)
        return merged if len(merged.shares) <= MAX_SHARES else merged.completed()

    def as_unsure(self) -> "StandIns":
        if self is NOBODY:
            return self
        shares = tuple(each._replace(unsure=True) for each in self.shares)
        return self._replace(shares=shares, unsure=bool(self.folded))

    def completed(self) -> "StandIns":
        """With each share that has all its lines folded in."""
        found = self._replace(shares=tuple(s for s in self.shares if s.seen < s.lines)[:MAX_SHARES])
        for share in self.shares:
            if share.seen == share.lines and share.station not in found.folded:
                found = found._with([share.station], share.term(), share.max_loading, share.unsure)
        return found

    def _with(
        self, stations: Iterable[int], sums: GridSums, max_loading: float, unsure: bool
    ) -> "StandIns":
        folded = self.folded.union(stations)
        if len(folded) > MAX_FOLDED:
            return self
        return self._replace(
            folded=folded,
            sums=added([self.sums, sums]),
            max_loading=max(self.max_loading, max_loading),
            unsure=self.unsure or unsure,
        )


NOBODY = StandIns()


def _on_the_grain(mw: float) -> float:
    return round(mw / _GRAIN) * _GRAIN


class BusSums(NamedTuple):
    """The outer lines that leave one bus."""

    key: int
    power: float
    capacity: float  # Σ C, over the natural logarithm of the base


class BusShare(NamedTuple):
    """Of a station with several buses. No neighbour meters a transformer within it, so that counts
    as the station last told it, and the range covers any flow within its limit."""

    outer: Share  # as if all left one bus
    buses: tuple[BusSums, ...]
    inner: tuple[InnerLine, ...]

    @classmethod
    def of(
        cls, outer: Share, lines: Sequence[Line], inner: tuple[InnerLine, ...], settings: Settings
    ) -> "BusShare":
        by_bus = (
            Share.of(station_key(bus), 0, [x for x in lines if x.bus == bus], settings)
            for bus in {line.bus for line in lines}
        )
        return cls(outer, _summed(BusSums(x.station, x.power, x.capacity) for x in by_bus), inner)

    def plus(self, other: "BusShare") -> "BusShare":
        inner = max(self.inner, other.inner, key=lambda each: (len(each), each))
        return BusShare(self.outer.plus(other.outer), _summed(self.buses + other.buses), inner)

    @property
    def is_complete(self) -> bool:
        return self.outer.seen + len(self.inner) == self.outer.lines

    def term(self, settings: Settings) -> tuple[GridSums, SumBounds]:
        lines = [Line("", x.flow_mw, x.limit_mw, str(x.bus), str(x.to_bus)) for x in self.inner]
        counted = settings.counted(lines)
        power = {str(bus.key): bus.power for bus in self.buses}
        least = GridSums(self.outer.power, self._outer_weight(power), self.outer.stressed)

        sent = _with(power, ((line.bus, line.flow_mw) for line in counted))
        weighted = self._outer_weight(sent) + math.fsum(
            x.limit_mw * math.log(sent[x.bus] / x.flow_mw, settings.log_base) for x in counted
        )
        told = GridSums(
            least.power + math.fsum(line.flow_mw for line in counted),
            weighted,
            least.stressed + strain_of(counted).stressed_mw,
        )

        # An inner line adds the most to the others at its limit, and itself at its floor.
        rooms = [max(line.limit_mw, abs(line.flow_mw)) for line in lines]
        ends = [(bus, room) for x, room in zip(lines, rooms, strict=True) for bus in _ends(x)]
        fullest = _with(power, ends)
        weighted = self._outer_weight(fullest) + math.fsum(
            _most_weight(line, max(fullest[bus] for bus in _ends(line)), settings) for line in lines
        )
        most = GridSums(least.power + math.fsum(rooms), weighted, least.stressed + math.fsum(rooms))
        gaps = ([a - b for a, b in zip(x, told, strict=True)] for x in (least, most))
        low, high = (GridSums(*gap) for gap in gaps)
        return told, SumBounds((), low, high)

    @property
    def max_loading(self) -> float:
        inner = (abs(x.flow_mw) / x.limit_mw for x in self.inner if x.limit_mw)
        return max([self.outer.max_loading, *inner])

    def _outer_weight(self, power: dict[str, float]) -> float:
        logs = math.fsum(bus.capacity * math.log(power[str(bus.key)]) for bus in self.buses)
        return max(logs - self.outer.capacity_log_flow, 0)


def merged(shares: Iterable[BusShare]) -> tuple[BusShare, ...]:
    """One for each station. Those that there is no room for go missing."""
    by_station: dict[int, BusShare] = {}
    for share in sorted(shares):
        earlier = by_station.get(share.outer.station)
        by_station[share.outer.station] = earlier.plus(share) if earlier else share
    return tuple(x for x in by_station.values() if len(x.buses) <= MAX_BUSES)[:MAX_BUS_SHARES]


def _summed(buses: Iterable[BusSums]) -> tuple[BusSums, ...]:
    found: dict[int, BusSums] = {}
    for key, power, capacity in sorted(bus for bus in buses if bus.power > 0):
        earlier = found.get(key, BusSums(key, 0.0, 0.0))
        found[key] = BusSums(key, earlier.power + power, earlier.capacity + capacity)
    return tuple(found.values())


def _with(power: dict[str, float], more: Iterable[tuple[str, float]]) -> dict[str, float]:
    found = dict(power)
    for bus, mw in more:
        found[bus] = found.get(bus, 0.0) + mw
    return found


def _ends(line: Line) -> tuple[str, str]:
    return line.bus, line.to_bus


def _most_weight(line: Line, bus_mw: float, settings: Settings) -> float:
    floor = max(settings.min_flow_mw, settings.min_flow_fraction * line.limit_mw, 1e-300)
    return line.limit_mw * math.log(max(bus_mw / floor, 1), settings.log_base)
