"""What speaks against a result that looks whole, and how far that could move the grid's sums.

Both add up from node to node, as totals do.
"""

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
MAX_DISPUTED = 10
MAX_TWINS = 3


class GridSums(NamedTuple):
    """In MW: Σ P, Σ R_n P, and the numerator of stress."""

    power: float = 0.0
    weighted: float = 0.0
    stressed: float = 0.0


def added(sums: Iterable[GridSums]) -> GridSums:
    return GridSums(*map(math.fsum, zip(*sums, strict=True)))


_ZERO = GridSums()


class SumBounds(NamedTuple):
    """Any of the `shifts` may apply, and beside them anything from `low` to `high`.

    A shift keeps the three sums tied to each other, which gives a narrower range than bounds.
    """

    shifts: tuple[GridSums, ...] = ()
    low: GridSums = _ZERO
    high: GridSums = _ZERO

    def plus(self, other: "SumBounds") -> "SumBounds":
        if other == NO_SPREAD:
            return self
        shifts = sorted(self.shifts + other.shifts, key=lambda s: (sum(map(abs, s)), s))
        smallest = shifts[:-MAX_SHIFTS]
        return SumBounds(
            tuple(shifts[-MAX_SHIFTS:]),
            added([self.low, other.low, *(GridSums(*(min(x, 0.0) for x in s)) for s in smallest)]),
            added(
                [self.high, other.high, *(GridSums(*(max(x, 0.0) for x in s)) for s in smallest)]
            ),
        )

    def ranges(self, sums: GridSums) -> tuple[Range, Range]:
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


NO_SPREAD = SumBounds()
# Of an unknown size: R_CF may be nothing, and stress the most.
ANY_SPREAD = SumBounds(low=GridSums(weighted=-1e18), high=GridSums(stressed=1e18))


def spread_of(stories: Sequence[Sequence[Line]], settings: Settings) -> SumBounds:
    """For one station, from each of its lines' stories. The first of each is what it counts."""
    cases = math.prod(map(len, stories))
    if cases == 1:
        return NO_SPREAD
    own = _sums([each[0] for each in stories], settings)

    def less_own(sums: GridSums) -> GridSums:
        return GridSums(*(a - b for a, b in zip(sums, own, strict=True)))

    if cases == 2:
        return SumBounds((less_own(_sums([each[-1] for each in stories], settings)),))
    return SumBounds((), *map(less_own, _bounds(stories, settings)))


def _sums(lines: Sequence[Line], settings: Settings) -> GridSums:
    found = settings.contribution(lines)
    return GridSums(found.p_mw, found.weighted, found.strain.stressed_mw if found.strain else 0.0)


def _bounds(stories: Sequence[Sequence[Line]], settings: Settings) -> tuple[GridSums, GridSums]:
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
        found.append(GridSums(power, weighted, stressed))
    return found[0], found[1]


class DisputedEnd(NamedTuple):
    node: str | None  # None unless it discloses its name
    flow_mw: float  # positive if it leaves that node
    limit_mw: float


class Dispute(NamedTuple):
    key: int  # the same from both ends
    line: str | None
    ends: tuple[DisputedEnd, DisputedEnd]

    @property
    def gap_mw(self) -> float:
        one, other = self.ends
        return max(abs(one.flow_mw + other.flow_mw), abs(one.limit_mw - other.limit_mw))


class Uncertainty(NamedTuple):
    spread: SumBounds = NO_SPREAD  # of the disputed lines
    suspected: SumBounds = NO_SPREAD  # of those, and of lines whose ends have only just parted
    disputed: tuple[Dispute, ...] = ()  # the widest gap first
    unbounded: bool = False  # there is a doubt that `spread` does not cover
    doubled: bool = False  # twins have both added to it
    twins: tuple[str, ...] = ()  # stations with a spare; "" for any that disclose no name
    expected: tuple[int, int] | None = None  # the least and most expected_nodes, if they differ

    def plus(self, other: "Uncertainty") -> "Uncertainty":
        if other is NO_DOUBTS or self is NO_DOUBTS:
            return self if other is NO_DOUBTS else other
        both = sorted(self.disputed + other.disputed, key=lambda d: (-d.gap_mw, repr(d)))
        by_line: dict[int, Dispute] = {}
        for dispute in both:
            by_line.setdefault(dispute.key, dispute)
        expected = [*(self.expected or ()), *(other.expected or ())]
        return Uncertainty(
            self.spread.plus(other.spread),
            self.suspected.plus(other.suspected),
            tuple(by_line.values())[:MAX_DISPUTED],
            self.unbounded or other.unbounded,
            self.doubled or other.doubled,
            tuple(sorted({*self.twins, *other.twins}, reverse=True)[:MAX_TWINS]),
            (min(expected), max(expected)) if expected else None,
        )


NO_DOUBTS = Uncertainty()
