"""How far the grid's sums could be off, when some lines have more than one story."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from protocol.metric import DEFAULT_MIN_FLOW_MW, Line
from protocol.settings import Settings

# Each one doubles the cases that a range is taken over.
MAX_SHIFTS = 4
# So that rounding cannot put a story that is exactly true outside the range.
_MARGIN = 1e-9

Range = tuple[float, float]


class Sums(NamedTuple):
    """In MW: Σ P, Σ R_n P, and the numerator of stress."""

    power: float = 0.0
    weighted: float = 0.0
    stressed: float = 0.0


def added(sums: Iterable[Sums]) -> Sums:
    return Sums(*map(math.fsum, zip(*sums, strict=True)))


_ZERO = Sums()


class Spread(NamedTuple):
    """Any of the `shifts` may apply, and beside them anything from `low` to `high`.

    A shift keeps the three sums tied to each other, which gives a narrower range than bounds.
    """

    shifts: tuple[Sums, ...] = ()
    low: Sums = _ZERO
    high: Sums = _ZERO

    def plus(self, other: "Spread") -> "Spread":
        if other == NO_SPREAD:
            return self
        shifts = sorted(self.shifts + other.shifts, key=lambda s: (sum(map(abs, s)), s))
        smallest = shifts[:-MAX_SHIFTS]
        return Spread(
            tuple(shifts[-MAX_SHIFTS:]),
            added([self.low, other.low, *(Sums(*(min(x, 0.0) for x in s)) for s in smallest)]),
            added([self.high, other.high, *(Sums(*(max(x, 0.0) for x in s)) for s in smallest)]),
        )

    def ranges(self, sums: Sums) -> tuple[Range, Range]:
        """Of R_CF and of stress, for a grid whose own readings add up to `sums`."""
        lows, highs = [], []
        for choice in itertools.product(*((_ZERO, shift) for shift in self.shifts)):
            low, high = added([sums, *choice, self.low]), added([sums, *choice, self.high])
            most, least = (max(each.power, DEFAULT_MIN_FLOW_MW) for each in (high, low))
            lows.append((max(low.weighted, 0) / most, max(low.stressed, 0) / most))
            highs.append((max(high.weighted, 0) / least, max(high.stressed, 0) / least))
        r_low, s_low = (min(each) * (1 - _MARGIN) for each in zip(*lows, strict=True))
        r_high, s_high = (max(each) * (1 + _MARGIN) for each in zip(*highs, strict=True))
        return (r_low, r_high), (min(s_low, 1.0), min(s_high, 1.0))


NO_SPREAD = Spread()
# Of an unknown size: R_CF may be nothing, and stress the most.
ANY_SPREAD = Spread(low=Sums(weighted=-1e18), high=Sums(stressed=1e18))


def spread_of(stories: Sequence[Sequence[Line]], settings: Settings) -> Spread:
    """For one station, from each of its lines' stories. The first of each is what it counts."""
    cases = math.prod(map(len, stories))
    if cases == 1:
        return NO_SPREAD
    own = _sums([each[0] for each in stories], settings)

    def less_own(sums: Sums) -> Sums:
        return Sums(*(a - b for a, b in zip(sums, own, strict=True)))

    if cases == 2:
        return Spread((less_own(_sums([each[-1] for each in stories], settings)),))
    return Spread((), *map(less_own, _bounds(stories, settings)))


def _sums(lines: Sequence[Line], settings: Settings) -> Sums:
    found = settings.contribution(lines)
    return Sums(found.p_mw, found.weighted, found.strain.stressed_mw if found.strain else 0.0)


def _bounds(stories: Sequence[Sequence[Line]], settings: Settings) -> tuple[Sums, Sums]:
    """Line by line, since a station with the wrong sign on 20 lines has a million cases."""
    alone = [[_sums([line], settings) for line in each] for each in stories]

    def sent(line: Line, bus: str) -> float:
        return sum(x.flow_mw for x in settings.counted([line]) if x.bus == bus)

    def weight(line: Line, power: Mapping[str, float]) -> float:
        return sum(
            x.limit_mw * math.log(max(power[x.bus] / x.flow_mw, 1), settings.log_base)
            for x in settings.counted([line])
        )

    buses = {bus for each in stories for bus in (each[0].bus, each[0].to_bus)}
    found = []
    for pick in (min, max):
        power = math.fsum(pick(story.power for story in each) for each in alone)
        at = {bus: math.fsum(pick(sent(x, bus) for x in each) for each in stories) for bus in buses}
        weighted = math.fsum(pick(weight(line, at) for line in each) for each in stories)
        stressed = math.fsum(pick(story.stressed for story in each) for each in alone)
        found.append(Sums(power, weighted, stressed))
    return found[0], found[1]
