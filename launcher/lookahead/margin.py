"""The share by which all flows could grow before one outage cascades into a blackout."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from launcher.grid.balance import ROUNDING
from launcher.grid.case import Indices, Matrix
from launcher.grid.many_cascades import Ending
from launcher.lookahead.situation import Situation

BLACKOUT = 0.2  # share of the demand
# The search ends at these multiples of the present flows.
_LOWEST_SCALE, _HIGHEST_SCALE = 0.01, 10.0
_PRECISION = 1.002
# Outages that are tried on a ladder of scales, before all others are tried at one.
_SUSPECTS = 6
_RUNGS = 12
_FOR_AC = 3
_HEAVY = 0.85
# Once one fatal outage is found, only so many more cascades are waited for.
_GRACE = 40


class Outage(NamedTuple):
    line: int
    lost_mw: float
    trips: list[int]  # in order
    collapse: bool = False  # of the voltage, at the end


class Margin(NamedTuple):
    share: float
    worst: list[Outage]  # at the present flows
    nearest: Outage | None  # if none is fatal now: the first to become so, at the flows by then


class Threats:
    """The outages of one situation. A cascade is run only if no earlier one tells its end."""

    def __init__(self, situation: Situation, blackout: float = BLACKOUT) -> None:
        self._situation, self._blackout = situation, blackout
        switched, flows, limits = situation.switched, situation.flows, situation.continuous_mw
        self._strain, self._angles = switched.screen(flows, limits)
        self.splits = np.isinf(self._strain)  # by line
        self._studied = situation.own_lines
        self._strain[~self._studied] = self._angles[~self._studied] = 0
        self._cascades = switched.cascades(situation.dispatch, flows, limits)
        self._harmless_between = np.zeros((2, len(flows)))
        # Orders the outages. Losses count first, and then the flow that has to go elsewhere.
        self._gravity = ROUNDING * abs(flows) * self._studied / situation.demand_mw

    def margin(self, shown: int) -> Margin:
        losses = self.losses()
        ranked = np.lexsort((-self._gravity, -losses.round(9)))
        worst = self._told(ranked[: min(shown, (self._strain > 1 + ROUNDING).sum())], 1.0)
        worst = [each for each in worst if each.trips or each.lost_mw > 0]
        if len(fatal := ranked[: (losses > self._blackout).sum()]):
            scale = self._first_fatal(fatal, _LOWEST_SCALE, 1.0)[0]
            return Margin(-1 if scale <= _LOWEST_SCALE else min(scale - 1, -ROUNDING), worst, None)
        scale, line = self._first_fatal(ranked[:0], 1.0, _HIGHEST_SCALE)
        nearest = None if line is None else self._told(np.array([line]), scale)[0]
        return Margin(scale - 1, worst, nearest)

    def suspects(self, straining: int) -> list[int]:
        """For a look in AC: the worst, those that open the widest angles, and so many of those
        that load another line most, since its trip may let the voltage collapse."""
        worst = np.argsort(-self._gravity, kind="stable")[:_FOR_AC]
        widest = np.argsort(-self._angles, kind="stable")[:_FOR_AC]
        strain = np.where(self.splits, 0, self._strain)
        heaviest = np.argsort(-strain, kind="stable")[: min(straining, (strain > _HEAVY).sum())]
        lines = dict.fromkeys(np.concatenate([worst, heaviest, widest]).tolist())
        return [
            line for line in lines if self._situation.switched.closed[line] & self._studied[line]
        ]

    def losses(self) -> Matrix:
        """By line, the share of demand that its outage costs now."""
        losses, lines = np.zeros(len(self._strain)), self._harmful_at(1.0)
        for line, ending in self._run(lines, np.ones(len(lines)), 1.0):
            losses[line] = ending.lost
        return losses

    def fatal_at(self, scale: float, most: int) -> Indices:
        """Some of the fatal outages, and none only if there is none."""
        lines, found, grace = self._harmful_at(scale), [], _GRACE
        for line, ending in self._run(lines, np.full(len(lines), scale), self._blackout):
            if ending.lost > self._blackout:
                found.append(line)
            grace -= bool(found)
            if len(found) == most or not grace:
                break
        return np.array(found, np.intp)

    def _first_fatal(self, suspects: Indices, low: float, high: float) -> tuple[float, int | None]:
        """Narrows in on a few suspects, then looks for any that is fatal just under their scale."""
        culprit = None
        if not len(suspects):
            by_strain = np.argsort(-np.where(self.splits, 0, self._strain))
            both = np.argsort(-self._gravity)[: _SUSPECTS // 2], by_strain[: _SUSPECTS // 2]
            suspects = np.concatenate(both)
            suspects = suspects[self._studied[suspects]]
        while True:
            high, line = self._narrow(suspects[:_SUSPECTS], low, high)
            culprit = culprit if line is None else line
            if (under := high / _PRECISION) <= low:
                return high, culprit
            suspects = self.fatal_at(under, _SUSPECTS)
            if not len(suspects):
                return high, culprit
            high, culprit = under, int(suspects[0])

    def _narrow(self, suspects: Indices, low: float, high: float) -> tuple[float, int | None]:
        floor, culprit = low, None
        low = max(low, min(1 / max(self._strain[suspects].max(), ROUNDING), high))
        while high > low * _PRECISION:
            rungs = np.geomspace(low, high, _RUNGS + 1)[:-1]
            lines, scales = np.tile(suspects, _RUNGS), np.repeat(rungs, len(suspects))
            fatal = [
                (max(ending.lowest_scale * (1 + ROUNDING), floor), line)
                for line, ending in self._run(lines, scales, self._blackout)
                if ending.lost > self._blackout
            ]
            if fatal:
                high, culprit = min(fatal)
            low = rungs[rungs < high].max(initial=0) or high
        return float(high), culprit

    def _harmful_at(self, scale: float) -> Indices:
        lowest, highest = self._harmless_between
        is_open = (self._strain * scale > 1 + ROUNDING) & ~((lowest < scale) & (scale < highest))
        lines = is_open.nonzero()[0]
        return lines[np.argsort(-self._gravity[lines], kind="stable")]

    def _run(self, lines: Indices, scales: Matrix, enough: float) -> Iterator[tuple[int, Ending]]:
        for ending in self._cascades.run(lines, scales, enough):
            line = int(lines[ending.trial])
            if ending.lost <= self._blackout:
                self._harmless_between[:, line] = ending.lowest_scale, ending.highest_scale
            self._gravity[line] = max(self._gravity[line], ending.lost / scales[ending.trial])
            yield line, ending

    def _told(self, lines: Indices, scale: float) -> list[Outage]:
        found = {}
        for ending in self._cascades.run(lines, np.full(len(lines), scale)):
            tripped = ending.tripped_in.nonzero()[0]
            # Of those that go in one step, the largest first.
            order = np.lexsort((-self._situation.limits[tripped], ending.tripped_in[tripped]))
            lost_mw = round(float(ending.lost) * scale * self._situation.demand_mw, 6)
            found[ending.trial] = Outage(int(lines[ending.trial]), lost_mw, tripped[order].tolist())
        return [found[trial] for trial in range(len(lines))]
