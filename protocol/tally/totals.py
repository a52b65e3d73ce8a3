"""What a wave adds up."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from protocol.link.fields import MAX_COUNT
from protocol.metric import MAX_LOADING, Contribution, Strain
from protocol.result.estimate import Estimate
from protocol.result.uncertainty import NO_DOUBTS, NO_SPREAD, GridSums, SumBounds, Uncertainty
from protocol.settings import Settings
from protocol.tally.bus_shares import BusShare, merged
from protocol.tally.pointers import NamedPlaces
from protocol.tally.standing_in import NOBODY, StandIns

# Whole numbers add up alike in any order, so the same readings always give the same bits.
UNITS_PER_MW = 1 << 48
MAX_SUM_BYTES = 24
_NO_POINTERS = NamedPlaces()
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
    pointers: NamedPlaces = _NO_POINTERS
    # The sum of the stations' keys. None once a node of 0.2 has added to it or passed it on.
    roster: int | None = 0
    stood_in: int = 0
    stand_ins: StandIns = NOBODY
    doubts: Uncertainty = NO_DOUBTS
    bus_shares: tuple[BusShare, ...] = ()  # of silent stations with several buses

    @classmethod
    def of(
        cls, reading: Contribution | None, age: float, pointers: NamedPlaces = _NO_POINTERS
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
        bus_shares = self.bus_shares + other.bus_shares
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
            merged(bus_shares) if bus_shares and roster is not None else (),
        )

    def final(self, expected_nodes: int, settings: Settings | None = None) -> "Totals":
        """With the stations that are stood in for, unless the count leaves no room for them.

        Those with several buses need `settings`.
        """
        expected_nodes = max(expected_nodes, *(self.doubts.expected or (0,)))
        pointers = self.pointers.final(self.nodes + self.unread >= expected_nodes)
        totals = self._replace(pointers=pointers, stand_ins=NOBODY, bus_shares=())
        found = self.stand_ins.completed()
        counted = found.present | found.folded
        by_bus = [x for x in self.bus_shares if x.is_complete and x.outer.station not in counted]
        if found.barred or len(found.folded) + len(by_bus) > expected_nodes - self.nodes:
            return totals
        if found.folded:
            totals = totals.plus(
                _stood_in(found.folded, found.sums, found.max_loading, found.unsure)
            )
        return totals._with_buses(by_bus, settings) if settings and by_bus else totals

    def _with_buses(self, shares: Sequence[BusShare], settings: Settings) -> "Totals":
        """The surest first. One that would make the range too wide stays missing."""
        totals, terms = self, {share: share.term(settings) for share in shares}
        for share in sorted(shares, key=lambda each: terms[each][1].high.weighted):
            (sums, spread), outer = terms[share], share.outer
            term = _stood_in([outer.station], sums, share.max_loading, outer.unsure, spread)
            wider = totals.plus(term)
            if not wider.estimate(0).is_wider_than(settings.max_range):
                totals = wider
        return totals

    def is_steady_since(self, last: "Totals") -> bool:
        is_same = (self.nodes, self.unread, self.roster) == (last.nodes, last.unread, last.roster)
        return is_same and not self.torn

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


def _stood_in(
    stations: Collection[int],
    sums: GridSums,
    loading: float,
    unsure: bool,
    spread: SumBounds = NO_SPREAD,
) -> Totals:
    power, weighted, stressed = map(_units, sums)
    is_sure = not unsure and spread == NO_SPREAD
    return Totals(
        nodes=len(stations),
        power=power,
        weighted=weighted,
        stressed=min(stressed, power),
        max_loading=min(loading, MAX_LOADING),
        roster=sum(stations),
        stood_in=len(stations),
        doubts=NO_DOUBTS if is_sure else Uncertainty(spread, spread, unbounded=unsure),
    )


def _units(mw: float) -> int:
    return round(min(max(mw, 0) * UNITS_PER_MW, _MAX_SUM // 2))


def milliseconds_over(seconds: float) -> int:
    return min(int(1000 * max(seconds, 0)) + 1, MAX_COUNT)
