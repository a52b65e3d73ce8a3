"""The cascades of many outages, side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from launcher.grid.balance import ROUNDING, Dispatch
from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.elimination import KronReduction

# Lines times cascades in one batch. More would fall out of the processor's cache.
_CELLS_AT_ONCE = 300_000
_FEWEST_AT_ONCE = 48


class Ending(NamedTuple):
    trial: int
    lost: float  # share of the demand
    # The same lines trip in the same order at every scale between these.
    lowest_scale: float
    highest_scale: float
    tripped_in: Indices  # by line: the step, from 1, or 0 if it did not trip


@dataclass(frozen=True)
class Cascades:
    elimination: KronReduction
    closed: Mask
    dispatch: Dispatch
    offsets: Matrix
    limits: Matrix

    def run(self, outages: Indices, scales: Matrix, enough: float = 1.0) -> Iterator[Ending]:
        """Each outage, with all flows times its scale. One that has lost over `enough` stops."""
        width = max(_CELLS_AT_ONCE // len(self.closed), _FEWEST_AT_ONCE)
        demand = max(self.dispatch.demand.sum(), ROUNDING)
        running, begun = self._begin(outages, np.arange(0)), 0
        while begun < len(outages) or len(running.trial):
            joining = np.arange(begun, min(begun + width - len(running.trial), len(outages)))
            if len(joining):
                running, begun = running.beside(self._begin(outages, joining)), joining[-1] + 1
            flows = self.elimination.settle(
                running.closed, running.generation, running.demand, self.offsets
            )
            loadings = np.abs(flows, out=flows)
            loadings *= 1 / (self.limits[:, None] * (1 + ROUNDING))
            lost = (1 - running.demand.sum(axis=0) / demand).clip(0)
            trips = loadings > np.where(lost <= enough, 1 / scales[running.trial], np.inf)
            running.note(trips, loadings, lost <= enough)
            goes_on = np.asarray(trips.any(axis=0))
            for at in (~goes_on).nonzero()[0]:
                bounds = 1 / running.least_tripped[at], 1 / running.most_held[at]
                yield Ending(running.trial[at], lost[at], *bounds, running.tripped_in[:, at])
            running = _Running._make(each.compress(goes_on, axis=-1) for each in running)

    def _begin(self, outages: Indices, trials: Indices) -> "_Running":
        def columns(values: Matrix) -> Matrix:
            return np.repeat(self.elimination.in_order(values)[:, None], len(trials), axis=1)

        closed = np.repeat(self.closed[:, None], len(trials), axis=1)
        closed[outages[trials], np.arange(len(trials))] = False
        return _Running(
            trials,
            np.zeros(len(trials), np.int16),
            np.full(len(trials), np.inf),
            np.full(len(trials), ROUNDING),
            closed,
            np.zeros(closed.shape, np.int16),
            columns(self.dispatch.generation),
            columns(self.dispatch.demand),
        )


class _Running(NamedTuple):
    """The last axis of each is the cascade."""

    trial: Indices
    step: Indices
    least_tripped: Matrix  # the lowest loading of a line that has tripped
    most_held: Matrix  # and the highest of one that has not
    closed: Mask
    tripped_in: Indices
    generation: Matrix
    demand: Matrix

    def beside(self, other: "_Running") -> "_Running":
        return _Running._make(np.concatenate(x, axis=-1) for x in zip(self, other, strict=True))

    def note(self, trips: Mask, loadings: Matrix, counts: Mask) -> None:
        lines, at = np.divmod(np.flatnonzero(trips), trips.shape[1])
        self.step[:] += 1
        self.tripped_in[lines, at] = self.step[at]
        self.closed[lines, at] = False
        np.minimum.at(self.least_tripped, at, loadings[lines, at])
        loadings[lines, at] = 0
        np.maximum(self.most_held, loadings.max(axis=0) * counts, out=self.most_held)
