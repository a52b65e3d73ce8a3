"""Standing in for a station with several buses, whose transformers no neighbour meters."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeVar

from protocol.link.pairing import station_key
from protocol.link.piggyback import InnerLine
from protocol.metric import Line, strain_of
from protocol.result.uncertainty import GridSums, SumBounds, added
from protocol.settings import Settings
from protocol.tally.standing_in import MAX_LINES, Share

MAX_BUS_SHARES, MAX_BUSES = 8, 12
_IDLE = 0.02
_Bus = TypeVar("_Bus", int, str)


class BusSums(NamedTuple):
    """The outer lines that leave one bus."""

    key: int
    power: float
    capacity: float  # Σ C, over the natural logarithm of the base


class Balances(NamedTuple):
    """What leaves each bus by the outer lines, and which buses have no load or plant."""

    seen: int = 0  # of the outer lines; earlier releases tell nothing of theirs
    leaving: tuple[tuple[int, float], ...] = ()
    passive: frozenset[int] = frozenset()

    def plus(self, other: "Balances") -> "Balances":
        by_bus = _with({}, sorted(self.leaving + other.leaving))
        if max(len(by_bus), len(passive := self.passive | other.passive)) > MAX_BUSES:
            return Balances()
        return Balances(min(self.seen + other.seen, MAX_LINES), tuple(by_bus.items()), passive)


class BusShare(NamedTuple):
    """A transformer at a passive bus carries what that bus's other lines bring. Any other counts
    as the station last told it, and the range covers any flow within its limit."""

    outer: Share  # as if all left one bus
    buses: tuple[BusSums, ...]
    inner: tuple[InnerLine, ...]
    balances: Balances = Balances()

    @classmethod
    def of(
        cls,
        outer: Share,
        lines: Sequence[Line],
        inner: tuple[InnerLine, ...],
        settings: Settings,
        passive: Collection[int] = (),
    ) -> "BusShare":
        leaving = tuple((station_key(line.bus), line.flow_mw) for line in lines)
        balances = Balances().plus(Balances(len(lines), leaving, frozenset(passive)))
        return cls(outer, _by_bus(lines, station_key, settings), inner, balances)

    def plus(self, other: "BusShare") -> "BusShare":
        inner = max(self.inner, other.inner, key=lambda each: (len(each), each))
        buses, balances = _summed(self.buses + other.buses), self.balances.plus(other.balances)
        return BusShare(self.outer.plus(other.outer), buses, inner, balances)

    @property
    def is_complete(self) -> bool:
        return self.outer.seen + len(self.inner) == self.outer.lines

    def term(self, settings: Settings) -> tuple[GridSums, SumBounds]:
        """Parallel transformers share as they last did. The range lets any one of them trip."""
        groups, unknown = self._worked_out()
        stories = [self._with_known(known, unknown, settings) for known in _stories(groups)]
        terms = [each._bounded_term(settings) for each in stories]
        told = terms[0][0]
        less_told = GridSums(*(-each for each in told))
        lows = (added([sums, spread.low, less_told]) for sums, spread in terms)
        highs = (added([sums, spread.high, less_told]) for sums, spread in terms)
        low, high = (map(pick, zip(*x, strict=True)) for pick, x in ((min, lows), (max, highs)))
        return told, SumBounds((), GridSums(*low), GridSums(*high))

    def _worked_out(self) -> tuple[list[list[InnerLine]], list[InnerLine]]:
        """The parallel groups whose flow follows from the passive buses, and the other lines."""
        seen, by_bus, passive = self.balances
        leaving = {x: dict(by_bus).get(x, 0.0) for x in sorted(passive) if seen == self.outer.seen}
        groups, unknown = [], list(self.inner)
        while found := _determined(leaving, unknown):
            bus, other = found
            group = [x if x.bus == bus else _turned(x) for x in unknown if bus in x[:2]]
            unknown = [x for x in unknown if bus not in x[:2]]
            groups.append(_sharing(group, flow_mw := -leaving.pop(bus)))
            if other in leaving:
                leaving[other] -= flow_mw
        return groups, unknown

    def _with_known(
        self, known: list[InnerLine], unknown: list[InnerLine], settings: Settings
    ) -> "BusShare":
        """A line whose flow is known counts as an outer one does."""
        counted = settings.counted(map(_as_line, known))
        lines = [replace(line, to_bus="") for line in counted]
        outer = self.outer.plus(Share.of(self.outer.station, 0, lines, settings))
        return BusShare(outer, _summed(self.buses + _by_bus(lines, int, settings)), tuple(unknown))

    def _bounded_term(self, settings: Settings) -> tuple[GridSums, SumBounds]:
        lines = list(map(_as_line, self.inner))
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
        groups, unknown = self._worked_out()
        inner = (abs(x.flow_mw) / x.limit_mw for x in chain(unknown, *groups) if x.limit_mw)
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


def _determined(passive: Iterable[int], lines: Sequence[InnerLine]) -> tuple[int, int] | None:
    """A passive bus whose lines all lead to one other bus, and that bus."""
    across = defaultdict(set)
    for line in lines:
        across[line.bus].add(line.to_bus)
        across[line.to_bus].add(line.bus)
    return next(((bus, min(across[bus])) for bus in passive if len(across[bus]) == 1), None)


def _sharing(group: list[InnerLine], flow_mw: float) -> list[InnerLine]:
    """As they last did, or by their limits if they were nearly idle."""
    weights = [abs(line.flow_mw) for line in group]
    if sum(weights) <= _IDLE * sum(line.limit_mw for line in group):
        weights = [line.limit_mw or 1.0 for line in group]
    shares = zip(group, weights, strict=True)
    return [line._replace(flow_mw=flow_mw * weight / sum(weights)) for line, weight in shares]


def _stories(groups: list[list[InnerLine]]) -> Iterator[list[InnerLine]]:
    yield list(chain(*groups))
    for at, group in enumerate(groups):
        others, flow_mw = list(chain(*groups[:at], *groups[at + 1 :])), sum(x[2] for x in group)
        for tripped in range(len(group)) if len(group) > 1 else ():
            yield others + _sharing(group[:tripped] + group[tripped + 1 :], flow_mw)


def _turned(line: InnerLine) -> InnerLine:
    return InnerLine(line.to_bus, line.bus, -line.flow_mw, line.limit_mw)


def _as_line(line: InnerLine) -> Line:
    return Line("", line.flow_mw, line.limit_mw, str(line.bus), str(line.to_bus))


def _by_bus(
    lines: Sequence[Line], key_of: Callable[[str], int], settings: Settings
) -> tuple[BusSums, ...]:
    shares = (
        Share.of(key_of(bus), 0, [x for x in lines if x.bus == bus], settings)
        for bus in {line.bus for line in lines}
    )
    return _summed(BusSums(x.station, x.power, x.capacity) for x in shares)


def _summed(buses: Iterable[BusSums]) -> tuple[BusSums, ...]:
    found: dict[int, BusSums] = {}
    for key, power, capacity in sorted(bus for bus in buses if bus.power > 0):
        earlier = found.get(key, BusSums(key, 0.0, 0.0))
        found[key] = BusSums(key, earlier.power + power, earlier.capacity + capacity)
    return tuple(found.values())


def _with(power: dict[_Bus, float], more: Iterable[tuple[_Bus, float]]) -> dict[_Bus, float]:
    found = dict(power)
    for bus, mw in more:
        found[bus] = found.get(bus, 0.0) + mw
    return found


def _ends(line: Line) -> tuple[str, str]:
    return line.bus, line.to_bus


def _most_weight(line: Line, bus_mw: float, settings: Settings) -> float:
    floor = max(settings.min_flow_mw, settings.min_flow_fraction * line.limit_mw, 1e-300)
    return line.limit_mw * math.log(max(bus_mw / floor, 1), settings.log_base)
