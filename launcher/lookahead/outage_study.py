"""A situation's islands in AC, and the N-1 table of them all."""

from collections.abc import Iterator
from functools import cached_property
from threading import Event

import numpy as np

from launcher.grid.case import Mask
from launcher.grid.newton import Newton
from launcher.lookahead.base_case import BaseCase
from launcher.lookahead.situation import Situation
from launcher.lookahead.violations import ViolationTable


class Overtaken(Exception):
    """The grid has changed, so nobody waits for this work any more."""


class OutageStudy:
    def __init__(
        self, newton: Newton, situation: Situation, prior: "OutageStudy | None" = None
    ) -> None:
        self.newton, self.situation, self._prior = newton, situation, prior
        # Once set, work on this study and on those that follow from it ends with Overtaken.
        self.overtaken: Event = prior.overtaken if prior else Event()

    @cached_property
    def bases(self) -> list[BaseCase]:
        """The largest first."""
        islands = self.situation.switched.islands
        demand = np.bincount(islands, self.situation.dispatch.demand)
        by_size = np.argsort(-demand, kind="stable").tolist()
        is_live = (np.bincount(islands) > 1) & (demand > 0)
        parts = [islands == each for each in by_size if is_live[each] or each == by_size[0]]
        return [BaseCase(self.newton, self.situation, x, self._prior_of(x)) for x in parts]

    @cached_property
    def table(self) -> ViolationTable:
        return ViolationTable(self.bases)

    @property
    def is_ac(self) -> bool:
        return self.bases[0].is_solved

    def after(self, changed: Situation) -> "OutageStudy":
        """Redispatched or switched. Its flows move as they do in AC, from the same meters."""
        self.end_if_overtaken()
        is_same = changed.grid is self.situation.grid
        return OutageStudy(self.newton if is_same else Newton(changed.grid.wiring), changed, self)

    def end_if_overtaken(self) -> None:
        if self.overtaken.is_set():
            raise Overtaken

    def assumptions(self) -> Iterator[str]:
        why = "the model has no plausible AC solution"
        if not all(base.is_solved for base in self.bases):
            yield f"the table{' of a smaller island' * self.is_ac} is from DC flows: {why}"
        if any(base.is_solved and not base.has_mvar_limits for base in self.bases):
            yield f"the table has no reactive limits: {why} within them"
        if count := (self.situation.unwatched & self.situation.own_lines).sum():
            yield f"{count} line(s) have no rating, so their loadings are not in the table"

    def _prior_of(self, island: Mask) -> BaseCase | None:
        earlier = self._prior.bases if self._prior else []
        return max(earlier, key=lambda each: (each.island & island).sum(), default=None)
