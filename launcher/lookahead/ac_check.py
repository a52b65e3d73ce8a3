"""A second look at a few outages, on AC flows. It can only lower a margin."""

import math
from collections.abc import Iterable
from functools import cached_property, partial
from itertools import islice

import numpy as np

from launcher.grid.ac_cascade import AcCascades, AcEnding
from launcher.grid.balance import ROUNDING
from launcher.grid.case import Mask, Matrix, Phasors
from launcher.grid.newton import Newton
from launcher.lookahead.base_case import BaseCase
from launcher.lookahead.margin import Margin, Outage, Threats
from launcher.lookahead.outage_study import OutageStudy
from launcher.lookahead.situation import Situation

_NEARLY_FULL = 0.92
_RUNG, _FIRST_STEP, _LOWEST_SCALE = 1.005, 4, 0.1
_NOTABLE_DIP = 0.03
# An outage that costs this share of a blackout now is tried at the margin, whatever that takes.
_NEARLY_FATAL = 0.5
# Of each kind of suspect: so many, or if thorough, as many as make up that many lines in all.
_FEW, _THOROUGH_LINES = 6, 40_000
# Power flows for one margin, by the grid's lines. Up to the peak, they mostly cover every cascade.
_LINES, _SOLVES = (200, 750, 2000, 4000), (650, 1300, 60, 30)


class AcCheck:
    def __init__(
        self,
        newton: Newton,
        situation: Situation,
        blackout: float,
        study: OutageStudy | None = None,
    ) -> None:
        """`study` is that of this situation, if there is one already."""
        self._situation, self._blackout = situation, blackout
        self._study = study or OutageStudy(newton, situation)
        self.applies = self._study.is_ac
        self._solves = 0

    def after(self, redispatched: Situation) -> "AcCheck":
        """Its flows move as they do in AC, from the same meters."""
        study = self._study.after(redispatched)
        return AcCheck(study.newton, redispatched, self._blackout, study)

    def suspects(self, threats: Threats, thorough: bool = False) -> list[int]:
        """The gravest of the N-1 table and of the DC model, and the deepest dips of a voltage."""
        if not self.applies:
            return []
        most = max(_FEW, thorough * _THOROUGH_LINES // len(self._situation.flows))
        rows = self._study.table.voltages
        sagging = _first((each.outage for each in rows if each.value < each.before), most)
        sagging += self._deepest_dips(threats) if len(sagging) < _FEW else ()
        going_on, straining = _first(self._going_on(), most), _first(self._straining(0), most)
        in_dc = threats.suspects(most) + (threats.heavy_rebalancing(most) if thorough else [])
        unlisted = threats.going_on(math.inf)[: 2 * most] if thorough else []
        return list(dict.fromkeys(going_on + in_dc + straining + sagging + unlisted))

    def lowered(self, margin: Margin, threats: Threats) -> Margin:
        if not self.applies:
            return margin
        scale, culprit, suspects = 1 + margin.share, None, self.suspects(threats)
        self._solves, now = 0, list[Outage]()
        in_dc = [each.line for each in (margin.nearest, *margin.worst) if each]
        first = [*self._study.table.unsolved[:_FEW], *in_dc, *self._going_on()]
        first += threats.going_on(1.0)
        for line in _first(first, len(threats.splits)) if margin.share > 0 else ():
            now.append(self._played(line, 1.0, self._solves_left))
            if self._is_fatal(now[-1], 1.0):
                scale, suspects = 1 - ROUNDING, [line, *suspects]
            if scale < 1 or self._solves_left <= 0:
                break
        nearly_mw = _NEARLY_FATAL * self._blackout * self._situation.demand_mw
        if scale > 1 and (nearly := [x for x in now if x.lost_mw > nearly_mw]):
            suspects[:0] = (each.line for each in sorted(nearly, key=lambda each: -each.lost_mw))
            self._solves = min(self._solves, self._most_solves // 2)
        for line in dict.fromkeys(suspects):
            if scale > _LOWEST_SCALE and (outage := self._fatal_so_far(line, scale)):
                if scale > 1 and (at_once := self._fatal_so_far(line, 1.0)):
                    outage, scale, now = at_once, 1 - ROUNDING, [*now, at_once]
                scale, culprit = self._first_fatal(outage, scale, 0 if scale < 1 else 1)
        by_line = {x.line: x for x in sorted(margin.worst + now, key=lambda x: x.lost_mw)}
        worst = [x for x in reversed(by_line.values()) if x.trips or x.lost_mw]
        worst.sort(key=lambda each: -each.lost_mw)
        return Margin(scale - 1, worst, (culprit or margin.nearest) if scale >= 1 else None)

    def loadings(self) -> Matrix:
        """With no outage, as shares of the continuous limits."""
        solved = (base for base in self._study.bases if base.is_solved)
        return sum((x.loadings(x.flows) for x in solved), np.zeros(len(self._situation.flows)))

    def nearly_full(self) -> list[int]:
        return [*map(int, (self.loadings() > _NEARLY_FULL).nonzero()[0])]

    def fatal(self, line: int, scale: float) -> Outage | None:
        """Its cascade with all flows times `scale`, if that ends in a blackout."""
        outage = self._played(line, scale, self._most_solves)
        return outage if self._is_fatal(outage, scale) else None

    def has_fatal(self, threats: Threats) -> bool:
        return any(self.fatal(each, 1.0) for each in self.suspects(threats, thorough=True))

    def first_victim(self, outage: int, scale: float) -> tuple[int, float] | None:
        """The line that trips first, and its share of its emergency rating."""
        ending = self._ending(outage, scale, 1)
        return (ending.trips[0], ending.level) if ending.trips else None

    @property
    def _most_solves(self) -> int:
        return round(np.interp(len(self._situation.flows), _LINES, _SOLVES))

    @property
    def _solves_left(self) -> int:
        return self._most_solves - self._solves

    def _fatal_so_far(self, line: int, scale: float) -> Outage | None:
        outage = self._played(line, scale, self._solves_left)
        return outage if self._is_fatal(outage, scale) else None

    def _is_fatal(self, outage: Outage, scale: float) -> bool:
        return outage.lost_mw > self._blackout * self._situation.demand_mw * scale

    def _going_on(self) -> list[int | None]:
        """These set off a cascade at the present flows. So may those that overload a line which
        the table leaves out: a neighbour's, or one with no rating."""
        return [*self._study.table.unsolved, *self._straining(1)]

    def _straining(self, least: float) -> list[int | None]:
        """By how far they take some line towards its emergency rating, or past it."""
        emergency = self._situation.emergency.tolist()
        rows = [(x.value / emergency[x.place], x.outage) for x in self._study.table.overloads]
        return [outage for strain, outage in sorted(rows, key=lambda x: -x[0]) if strain > least]

    def _deepest_dips(self, threats: Threats) -> list[int]:
        base, situation = self._study.bases[0], self._situation
        closed, count = situation.switched.closed, len(situation.flows)
        dips = base.newton.dips(closed, base.island, situation.dispatch, base.voltages)
        dips[(threats.splits | ~situation.contingencies.studied)[:count]] = 0
        return [*map(int, np.argsort(-dips)[: min(_FEW, (dips > _NOTABLE_DIP).sum())])]

    @cached_property
    def _by_island(self) -> list[tuple[Mask, AcCascades]]:
        """With the outages that each has."""
        listed = self._situation.contingencies

        def cascades(base: BaseCase) -> AcCascades:
            start = base.island, base.voltages, base.conditions
            return AcCascades(base.newton, listed, *start, partial(self._strain, base))

        return [(listed.within(x.island), cascades(x)) for x in self._study.bases if x.is_solved]

    def _strain(self, base: BaseCase, flows: Phasors) -> Matrix:
        return base.loadings(flows) / self._situation.emergency

    def _played(self, outage: int, scale: float, solves: int) -> Outage:
        ending = self._ending(outage, scale, solves)
        return Outage(outage, ending.lost_mw, ending.trips, ending.collapse)

    def _ending(self, outage: int, scale: float, solves: int) -> AcEnding:
        self._study.end_if_overtaken()
        enough_mw = self._blackout * self._situation.demand_mw * scale
        for outages, cascades in self._by_island:
            if outages[outage]:
                ending = cascades.run(outage, scale, enough_mw, solves)
                self._solves += ending.solves
                return ending
        return AcEnding(0.0, [], False, np.inf, 0)

    def _first_fatal(self, outage: Outage, scale: float, low: float) -> tuple[float, Outage]:
        """Steps down ever faster, since it is mostly near, and then halves the gap.

        The rungs are fixed, so that the answer does not depend on where the search began.
        """
        safe, fatal = (math.ceil(math.log(x, _RUNG)) for x in (max(low, _LOWEST_SCALE), scale))
        step = _FIRST_STEP
        while fatal - safe > 1 and self._solves < 2 * self._most_solves:
            rung = max(fatal - step, (safe + fatal) // 2)
            if found := self.fatal(outage.line, _RUNG**rung):
                fatal, scale, outage, step = rung, _RUNG**rung, found, 3 * step
            else:
                safe = rung
        return scale, outage


def _first(outages: Iterable[int | None], most: int) -> list[int]:
    return list(islice((x for x in dict.fromkeys(outages) if x is not None), most))
