"""DC flows for many outages of one grid, without building its matrices again for each."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from launcher.grid.balance import shed
from launcher.grid.cascade import ROUNDING
from launcher.grid.case import Matrix
from launcher.grid.flow import Dispatch, Grid, Mask
from node.errors import UserError

# A line that carries all but this share of a transfer between its ends is the only way there.
_NO_OTHER_WAY = 1e-7
_LINES_AT_ONCE = 256


class Wiring:
    """Where each line stands in the grid's susceptance matrix."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.size = size = len(grid.names)
        self.susceptance, self.shifted_mw = grid.line_constants()
        a, b = grid.ends.T
        buses = np.arange(size)
        rows, columns = np.concatenate([a, b, a, b, buses]), np.concatenate([a, b, b, a, buses])
        cells, self._cell_of = np.unique(columns * size + rows, return_inverse=True)
        self._rows = (cells % size).astype(np.int32)
        self._starts = np.searchsorted(cells // size, np.arange(size + 1)).astype(np.int32)

    def matrix(self, on_lines: Matrix, on_buses: Matrix) -> csc_matrix:
        terms = np.concatenate([on_lines, on_lines, -on_lines, -on_lines, on_buses])
        values = np.bincount(self._cell_of, terms)
        matrix = csc_matrix((values, self._rows.copy(), self._starts.copy()), (self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def leaving(self, flows: Matrix) -> Matrix:
        a, b = self.grid.ends.T
        return np.asarray(np.bincount(a, flows, self.size) - np.bincount(b, flows, self.size))


class Switched:
    """The grid with some lines open, factorised."""

    def __init__(self, wiring: Wiring, closed: Mask) -> None:
        self.wiring, self.closed = wiring, closed
        self._ends = wiring.grid.ends.T
        self._susceptance = wiring.susceptance * closed
        self._shifted_mw = wiring.shifted_mw * closed
        earths = np.zeros(wiring.size)
        # The matrix is symmetric, and the search for strong components need not transpose it.
        links = wiring.matrix(closed.astype(float), earths).T
        self.islands: NDArray[np.intp] = connected_components(links, connection="strong")[1]
        earths[np.unique(self.islands, return_index=True)[1]] = 1
        try:
            self._solve = splu(wiring.matrix(self._susceptance, earths)).solve
        except RuntimeError:
            origin = wiring.grid.case.origin
            raise UserError(
                f"{origin}: an outage leaves no DC flow; check the reactances"
            ) from None

    def flows(self, dispatch: Dispatch) -> Matrix:
        """Whatever does not balance leaves at the first bus of its island."""
        injected = dispatch.generation - dispatch.demand - self.wiring.leaving(self._shifted_mw)
        angles, (a, b) = self._solve(injected), self._ends
        return np.asarray(self._susceptance * (angles[a] - angles[b]) + self._shifted_mw)

    def overloaded(self, flows: Matrix) -> Mask:
        return np.asarray(abs(flows) > self.wiring.grid.limits * (1 + ROUNDING))

    def shift_factors(self, lines: NDArray[np.intp]) -> Matrix:
        """By line and bus: the flow for each MW that is injected there."""
        return np.asarray((self._transfer_angles(lines) * self._susceptance[lines]).T)

    def splits(self, line: int) -> bool:
        lines = np.array([line])
        return bool(abs(1 - self._transfer_flows(lines)[line, 0]) < _NO_OTHER_WAY)

    def worst_loss(self, dispatch: Dispatch, enough: float = 1.0) -> float:
        """The largest share of demand that one outage costs, or the first found over `enough`."""
        worst = 0.0
        for closed in self._harmful_outages(self.flows(dispatch)):
            worst = max(worst, _cascade(self.wiring, dispatch, closed))
            if worst > enough:
                break
        return worst

    def _transfer_angles(self, lines: NDArray[np.intp]) -> Matrix:
        transfers, (a, b) = np.zeros((self.wiring.size, len(lines))), self._ends
        transfers[a[lines], np.arange(len(lines))] += 1
        transfers[b[lines], np.arange(len(lines))] -= 1
        return np.asarray(self._solve(transfers))

    def _transfer_flows(self, lines: NDArray[np.intp]) -> Matrix:
        angles, (a, b) = self._transfer_angles(lines), self._ends
        return np.asarray(self._susceptance[:, None] * (angles[a] - angles[b]))

    def _harmful_outages(self, flows: Matrix) -> Iterator[Mask]:
        """What is closed after each one's first trips, by line outage distribution factors.

        An outage that neither splits the grid nor overloads a line costs nothing.
        """
        limits = self.wiring.grid.limits[:, None] * (1 + ROUNDING)
        heaviest_first = np.argsort(-abs(flows), kind="stable")
        candidates = heaviest_first[self.closed[heaviest_first]]
        for start in range(0, len(candidates), _LINES_AT_ONCE):
            lines = candidates[start : start + _LINES_AT_ONCE]
            shares, own = self._transfer_flows(lines), (lines, np.arange(len(lines)))
            splitting = abs(elsewhere := 1 - shares[own]) < _NO_OTHER_WAY
            after = flows[:, None] + shares * flows[lines] / np.where(splitting, np.inf, elsewhere)
            opened = abs(after) > limits
            opened[own] = True
            for column in (splitting | (opened.sum(axis=0) > 1)).nonzero()[0]:
                yield self.closed & ~opened[:, column]


def _cascade(wiring: Wiring, dispatch: Dispatch, closed: Mask) -> float:
    demand = dispatch.demand.sum()
    while True:
        state = Switched(wiring, closed)
        dispatch = shed(dispatch, state.islands)
        overloaded = state.overloaded(state.flows(dispatch))
        if not overloaded.any():
            return max(1 - float(dispatch.demand.sum() / demand), 0)
        closed = closed & ~overloaded
