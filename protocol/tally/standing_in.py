"""A silent station's term, put together from the far ends of its lines.

R_n P = (Σ C) log P − Σ C log f, with P = Σ f, over the lines that leave it. Each of those sums
can be added up line by line, by whichever neighbour meters the other end.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from protocol.metric import Line, strain_of
from protocol.result.uncertainty import GridSums, added
from protocol.settings import Settings

# Bounds that let an echo fit a datagram.
MAX_SHARES, MAX_FOLDED, MAX_PRESENT = 8, 64, 24
MAX_LINES = 0xFFFF
# Multiples of this add up exactly, so the same readings give the same bits on any tree.
_GRAIN = 2.0**-36
_NOTHING = GridSums()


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
