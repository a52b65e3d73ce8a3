"""A grid whose loads move, through a day or at random, and whose lines trip."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from launcher.grid.balance import Dispatch, follow_demand, shed
from launcher.grid.cascade import targeted_line
from launcher.grid.case import Mask, Matrix
from launcher.grid.curves import Curve
from launcher.grid.flow import Grid
from protocol.metric import Line

_SHARE_OF_BUSES = 0.1
_WINDOW = 10
# The paper gives no figure. This is a tenth of the mean demand, before smoothing.
_NOISE = 0.1


def profiles(curve: Curve, count: int, rng: np.random.Generator) -> Matrix:
    """The curve with noise, under a moving average that wraps round midnight."""
    noisy = curve.demand + rng.normal(0, _NOISE, (count, len(curve.demand)))
    shifts = range(-_WINDOW // 2, _WINDOW // 2)
    return np.asarray(np.mean([np.roll(noisy, shift, axis=1) for shift in shifts], axis=0).clip(0))


@dataclass(frozen=True)
class Day:
    """A grid's flows through a day, made as the paper makes them."""

    grid: Grid
    buses: NDArray[np.intp]
    factors: Matrix  # on each of those buses' base demand, by step

    @classmethod
    def random(cls, grid: Grid, curve: Curve, rng: np.random.Generator) -> "Day":
        loads = grid.base.demand.nonzero()[0]
        count = min(max(round(_SHARE_OF_BUSES * len(grid.names)), 1), len(loads))
        return cls(grid, rng.choice(loads, count, replace=False), profiles(curve, count, rng))

    def __len__(self) -> int:
        return int(self.factors.shape[1])

    def from_base_case_at(self, step: int) -> "Day":
        """The same day begun at `step`, and scaled so that it begins with the base case."""
        rolled = np.roll(self.factors, -step, axis=1)
        return Day(self.grid, self.buses, rolled / rolled[:, :1])

    def lines_at(self, step: int, closed: Mask | None = None) -> list[list[Line]]:
        return self.grid.lines_by_bus(self.flows_at(step, closed))

    def flows_at(self, step: int, closed: Mask | None = None, load: float = 1.0) -> Matrix:
        closed = self.grid.all_lines() if closed is None else closed
        return self.grid.flows(self.dispatch_at(step, closed, load), closed)

    def dispatch_at(self, step: int, closed: Mask, load: float = 1.0) -> Dispatch:
        """Where lines have parted the grid, reserves make up what they can."""
        grid = self.grid
        demand = load * grid.base.demand
        demand[self.buses] *= self.factors[:, step]
        dispatch = follow_demand(grid.base.generation, demand, grid.islands(grid.all_lines()))
        return shed(grid.with_reserves(dispatch), grid.islands(closed))


def next_to_trip(grid: Grid, flows: Matrix, closed: Mask) -> int:
    """A slow cascade: first the paper's target, then always the most loaded line."""
    if closed.all():
        return targeted_line(grid, flows)
    return int(np.where(closed, abs(flows) / grid.limits, -1).argmax())


class MovingGrid:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.closed = grid.all_lines()
        self._intact_islands = self._islands = grid.islands(self.closed)
        self._flows = grid.base_flows

    def lines_at(self, factors: Matrix) -> list[list[Line]]:
        """Each bus's lines, with its base demand times its factor."""
        base = self.grid.base
        dispatch = follow_demand(base.generation, base.demand * factors, self._intact_islands)
        self._flows = self.grid.flows(shed(dispatch, self._islands), self.closed)
        return self.grid.lines_by_bus(self._flows)

    def trip_next(self, line: str = "") -> None:
        ids = self.grid.line_ids
        index = ids.index(line) if line else next_to_trip(self.grid, self._flows, self.closed)
        self.closed[index] = False
        self._islands = self.grid.islands(self.closed)

    def open_only(self, line: int) -> None:
        self.closed = np.arange(len(self.closed)) != line
        self._islands = self.grid.islands(self.closed)
