"""A grid whose loads move and whose lines trip."""

import numpy as np

from launcher.grid.balance import follow_demand, shed
from launcher.grid.cascade import targeted_line
from launcher.grid.case import Matrix
from launcher.grid.flow import Grid, Mask
from protocol.metric import Line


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

    def trip_next(self) -> None:
        self.closed[next_to_trip(self.grid, self._flows, self.closed)] = False
        self._islands = self.grid.islands(self.closed)

    def open_only(self, line: int) -> None:
        self.closed = np.arange(len(self.closed)) != line
        self._islands = self.grid.islands(self.closed)
