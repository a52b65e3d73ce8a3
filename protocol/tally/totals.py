"""What a wave adds up."""

from typing import NamedTuple

from protocol.doubts import NO_DOUBTS, Doubts
from protocol.estimate import Estimate
from protocol.metric import Contribution, Strain
from protocol.tally.pointers import Pointers
from protocol.tally.standing_in import NOBODY, StandIns

# Whole numbers add up alike in any order, so the same readings always give the same bits.
UNITS_PER_MW = 1 << 48
MAX_SUM_BYTES = 24
MAX_COUNT = (1 << 32) - 1
_NO_POINTERS = Pointers()
_MAX_SUM = (1 << 8 * MAX_SUM_BYTES) - 1


class Totals(NamedTuple):
    torn: bool = False  # a node that is running may have been lost on the way
    nodes: int = 0
    unread: int = 0  # nodes that run, but have no reading
    lag_ms: int = 0  # the age of the oldest reading when the wave took it
    power: int = 0
    weighted: int = 0
    stressed: int | None = 0  # None if some reading came without its lines
    max_loading: float = 0.0
    pointers: Pointers = _NO_POINTERS
    # The sum of the stations' keys. None once a node of 0.2 has added to it or passed it on.
    roster: int | None = 0
    stood_in: int = 0
    stand_ins: StandIns = NOBODY
    doubts: Doubts = NO_DOUBTS

    @classmethod
    def of(
        cls, reading: Contribution | None, age: float, pointers: Pointers = _NO_POINTERS
    ) -> "Totals":
        if reading is None:
            return cls(unread=1, pointers=pointers)
        strain = reading.strain or Strain()
        power, weighted, stressed = map(
            _units, (reading.p_mw, reading.weighted, strain.stressed_mw)
        )
        strained = min(stressed, power) if reading.strain else None, strain.max_loading
        return cls(False, 1, 0, milliseconds_over(age), power, weighted, *strained, pointers)

    def plus(self, other: "Totals") -> "Totals":
        stressed = None
        if self.stressed is not None and other.stressed is not None:
            stressed = min(self.stressed + other.stressed, _MAX_SUM)
        # A node of 0.2 cannot say that it is present, so it might be stood in for as well.
        roster, stand_ins = None, NOBODY
        if self.roster is not None and other.roster is not None:
            roster = (self.roster + other.roster) & MAX_COUNT
            stand_ins = self.stand_ins.plus(other.stand_ins)
        # Capped, so that what a key holder makes up cannot make us send what we would refuse.
        return Totals(
            self.torn or other.torn,
            min(self.nodes + other.nodes, MAX_COUNT),
            min(self.unread + other.unread, MAX_COUNT),
            max(self.lag_ms, other.lag_ms),
            min(self.power + other.power, _MAX_SUM),
            min(self.weighted + other.weighted, _MAX_SUM),
            stressed,
            max(self.max_loading, other.max_loading),
            self.pointers.plus(other.pointers),
            roster,
            min(self.stood_in + other.stood_in, MAX_COUNT),
            stand_ins,
            self.doubts.plus(other.doubts),
        )

    def final(self, expected_nodes: int) -> "Totals":
        """With the stations that are stood in for, unless the count leaves no room for them."""
        expected_nodes = max(expected_nodes, *(self.doubts.expected or (0,)))
        pointers = self.pointers.final(self.nodes + self.unread >= expected_nodes)
        totals, found = (
            self._replace(pointers=pointers, stand_ins=NOBODY),
            self.stand_ins.completed(),
        )
        if not 0 < len(found.folded) <= expected_nodes - self.nodes:
            return totals
        power, weighted, stressed = map(_units, found.sums)
        return totals.plus(
            Totals(
                nodes=len(found.folded),
                power=power,
                weighted=weighted,
                stressed=min(stressed, power),
                max_loading=found.max_loading,
                roster=sum(found.folded),
                stood_in=len(found.folded),
                doubts=Doubts(unbounded=True) if found.unsure else NO_DOUBTS,
            )
        )

    def estimate(self, expected_nodes: int) -> Estimate:
        r_cf = self.weighted / self.power if self.power else None
        stress = self.stressed / self.power if self.power and self.stressed is not None else None
        return Estimate(
            r_cf=r_cf,
            r_cf_stderr=None if r_cf is None else 0.0,
            total_mw=self.power / UNITS_PER_MW,
            nodes=float(self.nodes),
            nodes_relative_stderr=0.0,
            readings_missing=self.unread > 0,
            exact=True,
            torn=self.torn and self.nodes < expected_nodes,
            stress=stress,
            max_loading=None if stress is None else self.max_loading,
            most_loaded=self.pointers.loaded_lines(),
            absent=self.pointers.absences(),
            stood_in=self.stood_in,
            unread=self.unread,
            roster=self.roster,
            doubts=self.doubts,
        )


TORN = Totals(torn=True)


def _units(mw: float) -> int:
    return round(min(max(mw, 0) * UNITS_PER_MW, _MAX_SUM // 2))


def milliseconds_over(seconds: float) -> int:
    return min(int(1000 * max(seconds, 0)) + 1, MAX_COUNT)
