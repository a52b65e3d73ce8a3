"""The share by which all flows could grow before one outage cascades into a blackout."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from launcher.grid.balance import ROUNDING
from launcher.grid.case import Indices, Matrix
from launcher.grid.many_cascades import Ending
from launcher.grid.outages import LineOutages
from launcher.lookahead.situation import Situation

BLACKOUT = 0.2  # share of the demand
# The margin ends at these multiples of the present flows.
_LOWEST_SCALE, _HIGHEST_SCALE = 0.01, 10.0
_PRECISION = 1.002
_NEAR = 1.03  # between such scales, the reserves are taken to be the same
# Outages that are tried on a ladder of scales, before all others are tried at one.
_SUSPECTS, _RUNGS = 4, 8
# A large grid has only its most severe outages played out: as many as make up that many lines.
_FEWEST_PLAYED, _LINES_PLAYED = 48, 400_000
_FOR_AC = 3
_HEAVY = 0.85
# Once one fatal outage is found, only so many more cascades are waited for.
_GRACE = 40


class Outage(NamedTuple):
    line: int  # or another contingency's number
    lost_mw: float
    trips: list[int]  # in order
    collapse: bool = False  # the voltage gives way somewhere


class Margin(NamedTuple):
    share: float
    worst: list[Outage]  # at the present flows
    nearest: Outage | None  # if none is fatal now: the first to become so, at the flows by then


class _Fatal(NamedTuple):
    scale: float
    outage: int | None = None
    seen_at: float = 1.0  # the scale at which it was run


class Threats:
    """The outages of one situation, and their cascades in DC."""

    def __init__(self, situation: Situation, blackout: float = BLACKOUT) -> None:
        self._situation, self._blackout = situation, blackout
        switched, flows, limits = situation.switched, situation.flows, situation.emergency_mw
        listed, lines = situation.contingencies, slice(len(flows))
        self._strain, self._angles = np.full(len(listed), np.inf), np.zeros(len(listed))
        self._lines = LineOutages(switched, flows, limits)
        self._strain[lines], self._angles[lines] = self._lines.screen
        self.splits = np.isinf(self._strain)  # by outage: whether it changes any injection
        self._studied = listed.studied
        self._strain[~self._studied] = self._angles[~self._studied] = 0
        self._cascades = switched.cascades(listed.dispatch, flows, limits, listed)
        self._most_played = max(_LINES_PLAYED // len(flows), _FEWEST_PLAYED)
        # Of each that has been run: its loss, and about the least scale at which it runs so.
        self._lost, self._from_scale = np.zeros(len(listed)), np.full(len(listed), np.inf)
        self._trips_at = np.full(len(listed), np.inf)  # the least scale at which a line followed

    def margin(self, shown: int) -> Margin:
        fatal = self._fatal_among(self._harmful_at(1.0), 1.0)
        worst = self._worst(shown)
        if not len(fatal):
            first = self._first_fatal(self._scouts(), 1.0, _Fatal(_HIGHEST_SCALE))
            others = self._fatal_among(self._harmful_at(first.scale), first.scale / _PRECISION)
            if (first := self._first_fatal(others, 1.0, first)).outage is None:
                return Margin(first.scale - 1, worst, None)
            # On a large grid, it need not have been among the most severe at the present flows.
            if not len(fatal := self._fatal_among(outages := np.array([first.outage]), 1.0)):
                return Margin(first.scale - 1, worst, self._told(outages, first.seen_at)[0])
            worst = self._told(fatal, 1.0) + worst
        scale = self._first_fatal(fatal, _LOWEST_SCALE, _Fatal(1 - ROUNDING)).scale
        return Margin(scale - 1 if scale > _LOWEST_SCALE * _PRECISION else -1, worst, None)

    def suspects(self, straining: int) -> list[int]:
        """For a look in AC: the worst, those that open the widest angles, and so many of those
        that load another line most, since its trip may let the voltage collapse."""
        widest = np.argsort(-self._angles, kind="stable")[:_FOR_AC]
        strain = np.where(self.splits, 0, self._strain)
        heaviest = np.argsort(-strain, kind="stable")[: min(straining, (strain > _HEAVY).sum())]
        outages = np.concatenate([self._ranked()[:_FOR_AC], heaviest, widest])
        return [each for each in dict.fromkeys(outages.tolist()) if self._studied[each]]

    def going_on(self, scale: float) -> list[int]:
        """Of those that have been run: the ones that a line follows, from the most straining."""
        outages = np.argsort(-self._strain, kind="stable")
        trips_at = self._trips_at[outages]
        return [*map(int, outages[np.isfinite(trips_at) & (trips_at <= scale)])]

    def heavy_rebalancing(self, most: int) -> list[int]:
        """Those that change an injection, and then nearly fill some line or lose demand."""
        outages = (self.splits & self._studied).nonzero()[0]
        over = self._cascades.overloads(outages, 1 / _HEAVY)
        return [*map(int, outages[np.argsort(-over)[: min(most, (over > ROUNDING).sum())]])]

    def losses(self, enough: float = 1.0) -> Matrix:
        """By outage, the share of demand that it costs now, or the first that is over `enough`."""
        losses, outages = np.zeros(len(self._strain)), self._harmful_at(1.0)
        for ending in self._cascades.run(outages, np.ones(len(outages)), enough):
            losses[outages[ending.trial]] = ending.lost
        return losses

    def fatal_at(self, scale: float, most: int) -> Indices:
        """Some of the fatal outages, and none only if there is none."""
        outages, found, grace = self._harmful_at(scale), [], _GRACE
        for ending in self._run(outages, np.full(len(outages), scale)):
            if ending.lost > self._blackout:
                found.append(outages[ending.trial])
            grace -= bool(found)
            if len(found) == most or not grace:
                break
        return np.array(found, np.intp)

    def _run(self, outages: Indices, scales: Matrix) -> Iterator[Ending]:
        for ending in self._cascades.run(outages, scales, self._blackout):
            if ending.lost >= self._lost[outage := outages[ending.trial]]:
                self._lost[outage], self._from_scale[outage] = ending.lost, ending.lowest_scale
            if ending.lowest_scale:
                self._trips_at[outage] = min(self._trips_at[outage], scales[ending.trial])
            yield ending

    def _fatal_among(self, outages: Indices, scale: float) -> Indices:
        """Those first that seem to need the least."""
        endings = self._run(outages, np.full(len(outages), scale))
        fatal = sorted((x.lowest_scale, x.trial) for x in endings if x.lost > self._blackout)
        return outages[[trial for _, trial in fatal]]

    def _first_fatal(self, outages: Indices, low: float, first: _Fatal) -> _Fatal:
        """Narrows in on a few, and goes on with any other that is fatal just under their scale."""
        while len(outages) and first.scale > low * _PRECISION:
            few, others = outages[:_SUSPECTS], outages[_SUSPECTS:]
            first = min(first, self._narrow(few, low, first.scale), key=lambda each: each.scale)
            others = others[self._from_scale[others] < first.scale * _NEAR]
            outages = self._fatal_among(others, first.scale / _PRECISION)
        return first

    def _narrow(self, outages: Indices, safe: float, high: float) -> _Fatal:
        """On ever finer ladders of scales, until the lines that trip tell the rest.

        The rungs are powers of the precision, so the answer does not depend on where it began.
        """
        first, is_known = _Fatal(high), (self._lost[outages] > self._blackout).all()
        lowest = is_known * min(self._from_scale[outages].min(), high)
        while high > safe * _PRECISION * (1 + ROUNDING):
            steps = np.log(np.geomspace(max(safe, lowest / _NEAR), high, _RUNGS + 1)[:-1])
            rungs = np.unique(_PRECISION ** np.ceil(steps / np.log(_PRECISION) + ROUNDING))
            rungs = np.append(rungs[rungs < high], high)
            tried, scales = np.tile(outages, len(rungs)), np.repeat(rungs, len(outages))
            fatal = [
                (float(scales[each.trial]), float(each.lowest_scale), int(tried[each.trial]))
                for each in self._run(tried, scales)
                if each.lost > self._blackout
            ]
            if not fatal:
                break
            high, lowest, outage = min(fatal)
            safe, first = rungs[rungs < high].max(initial=safe), _Fatal(high, outage, high)
            if safe <= lowest and high < lowest * _NEAR:
                return _Fatal(lowest, outage, high)
        return first

    def _ranked(self) -> Indices:
        """The fatal ones by how soon they seem to be so, and then the others by their losses."""
        from_scale = np.where(self._lost > self._blackout, self._from_scale, np.inf)
        needs = np.where(self._from_scale > 0, self._from_scale, 1)  # 0 if nothing trips
        return np.lexsort((needs, -self._lost.round(9), from_scale))

    def _worst(self, shown: int) -> list[Outage]:
        ranked = self._ranked()
        ranked = ranked[self._from_scale[ranked] <= 1][: max(self._most_played // 8, shown)]
        told = sorted(self._told(ranked, 1.0), key=lambda each: -each.lost_mw)
        return [each for each in told if each.trips or each.lost_mw > 0][:shown]

    def _scouts(self) -> Indices:
        """Those that cost most now, and those that load another line most."""
        by_strain, half = np.argsort(-np.where(self.splits, 0, self._strain)), _SUSPECTS // 2
        outages = np.union1d(self._ranked()[:half], by_strain[:half])
        return np.asarray(outages[self._studied[outages]])

    def _harmful_at(self, scale: float) -> Indices:
        outages: Indices = (self._strain * scale > 1 + ROUNDING).nonzero()[0]
        if len(outages) <= self._most_played:
            return outages[np.argsort(-self._strain[outages], kind="stable")]
        splits, over = self.splits[outages], np.empty(len(outages))
        over[splits] = self._cascades.overloads(outages[splits], scale)
        over[~splits] = self._lines.overloads(scale)[outages[~splits]]
        return outages[np.argsort(-over)[: self._most_played]]

    def _told(self, outages: Indices, scale: float) -> list[Outage]:
        found = {}
        for ending in self._cascades.run(outages, np.full(len(outages), scale)):
            tripped = ending.tripped_in.nonzero()[0]
            # Of those that go in one step, the largest first.
            order = np.lexsort((-self._situation.limits[tripped], ending.tripped_in[tripped]))
            lost_mw = round(float(ending.lost) * scale * self._situation.demand_mw, 6)
            found[ending.trial] = Outage(
                int(outages[ending.trial]), lost_mw, [*tripped[order].tolist()]
            )
        return [found[trial] for trial in range(len(outages))]
