"""A silent station with several buses: its outer lines bus by bus, and a range for the inner ones.

No neighbour meters a transformer within it. That counts as the station last told it, and the
range covers any flow within its limit.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from protocol.link.pairing import station_key
from protocol.link.piggyback import InnerLine
from protocol.metric import Line, strain_of
from protocol.result.uncertainty import GridSums, SumBounds
from protocol.settings import Settings
from protocol.tally.standing_in import Share

MAX_BUS_SHARES, MAX_BUSES = 8, 12


class BusSums(NamedTuple):
    """The outer lines that leave one bus."""

    key: int
    power: float
    capacity: float  # Σ C, over the natural logarithm of the base


class BusShare(NamedTuple):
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
        low, high = (
            GridSums(*(a - b for a, b in zip(x, told, strict=True))) for x in (least, most)
        )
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
