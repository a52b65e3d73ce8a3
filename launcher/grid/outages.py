"""The DC power flow, with its distribution factors (PTDF, LODF) for N-1 screening."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from launcher.grid.balance import ROUNDING, Dispatch
from launcher.grid.case import Indices, Mask, Matrix, cells_of
from launcher.grid.contingencies import ContingencyList, UsersList
from launcher.grid.many_cascades import Cascades, KronReduction
from node.errors import UserError

if TYPE_CHECKING:
    from launcher.grid.flow import Grid

# A line that carries all but this share of a transfer between its ends is the only way there.
_NO_OTHER_WAY = 1e-7
_LINES_AT_ONCE = 32
_NOTABLE_FACTOR = 0.005
_MOST_LINES_KEPT = 1000  # with all their LODFs, which take 8 MB then


class Screen(NamedTuple):
    """By line, after its outage."""

    loadings: Matrix  # the highest of any line; infinite if it splits the grid
    angles: Matrix  # between its ends


class BusBranchModel:
    """Where each line stands in the grid's susceptance matrix."""

    def __init__(self, grid: "Grid") -> None:
        self.grid = grid
        self.size = size = len(grid.names)
        self.susceptance, self.shifted_mw = grid.line_constants()
        a, b = grid.ends.T
        buses = np.arange(size)
        rows, columns = np.concatenate([a, b, a, b, buses]), np.concatenate([a, b, b, a, buses])
        cells, self._cell_of = np.unique(columns * size + rows, return_inverse=True)
        self._rows = (cells % size).astype(np.int32)
        self._starts = np.searchsorted(cells // size, np.arange(size + 1)).astype(np.int32)
        self._last_switched: DcPowerFlow | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last_switched": None}  # SuperLU cannot be pickled

    def switched(self, closed: Mask) -> "DcPowerFlow":
        """Its factors are kept for as long as the switching stays the same."""
        last = self._last_switched
        if last is None or not np.array_equal(last.closed, closed):
            last = self._last_switched = DcPowerFlow(self, closed.copy())
        return last

    @cached_property
    def elimination(self) -> KronReduction:
        return KronReduction(self.grid.ends, self.size, self.susceptance)

    def matrix(self, on_lines: Matrix, on_buses: Matrix) -> csc_matrix:
        return self.assembled(np.concatenate([on_lines, on_lines, -on_lines, -on_lines, on_buses]))

    def assembled(self, terms: NDArray[np.inexact]) -> csc_matrix:
        """From each line's terms at (a, a), then (b, b), (a, b) and (b, a), then each bus's."""
        values = np.asarray(np.bincount(self._cell_of, terms.real), terms.dtype)
        if np.iscomplexobj(terms):
            values += 1j * np.bincount(self._cell_of, terms.imag)
        matrix = csc_matrix((values, self._rows.copy(), self._starts.copy()), (self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def islands(self, closed: Mask) -> Indices:
        # The matrix is symmetric, and the search for strong components need not transpose it.
        links = self.matrix(closed.astype(float), np.zeros(self.size)).T
        return np.asarray(connected_components(links, connection="strong")[1], np.intp)

    def leaving(self, flows: Matrix) -> Matrix:
        a, b = self.grid.ends.T
        return np.asarray(np.bincount(a, flows, self.size) - np.bincount(b, flows, self.size))


class DcPowerFlow:
    """The grid with some lines open, factorised."""

    def __init__(
        self, wiring: BusBranchModel, closed: Mask, held: Mapping[int, float] | None = None
    ) -> None:
        """`held` has the slack buses' angles. By default, the first bus of each island is at 0."""
        self.wiring, self.closed = wiring, closed
        self._ends = wiring.grid.ends.T
        self._susceptance = wiring.susceptance * closed
        self._shifted_mw = wiring.shifted_mw * closed
        self.islands = wiring.islands(closed)
        held = held or dict.fromkeys(np.unique(self.islands, return_index=True)[1], 0.0)
        self._held, self._is_free = np.zeros(wiring.size), np.ones(wiring.size, bool)
        self._held[[*held]], self._is_free[[*held]] = [*held.values()], False
        at_a, at_b = self._susceptance * self._is_free[self._ends]
        between = -at_a * self._is_free[self._ends[1]]
        terms = np.concatenate([at_a, at_b, between, between, ~self._is_free])
        try:
            self._solve = splu(wiring.assembled(terms)).solve
        except RuntimeError:
            raise self._no_solution() from None

    def angles(self, dispatch: Dispatch) -> Matrix:
        """Whatever does not balance leaves at the slack of its island."""
        sent = self.wiring.leaving(self._flows_at(self._held))
        injected = (dispatch.generation - dispatch.demand - sent) * self._is_free
        if not np.isfinite(angles := self._solve(injected)).all():
            raise self._no_solution()
        return np.asarray(angles + self._held)

    def flows(self, dispatch: Dispatch) -> Matrix:
        return self._flows_at(self.angles(dispatch))

    def circulating(self, flows: Matrix) -> Matrix:
        """The part of those flows that runs round loops, against the voltage law."""
        sent = self.wiring.leaving(flows)
        return flows - self.flows(Dispatch(sent, 0 * sent))

    def overloaded(self, flows: Matrix) -> Mask:
        return np.asarray(abs(flows) > self.wiring.grid.limits * (1 + ROUNDING))

    def shift_factors(self, lines: Indices) -> Matrix:
        """PTDFs. By line and bus: the flow for each MW that is injected there."""
        return np.asarray((self._transfer_angles(lines) * self._susceptance[lines]).T)

    def splits(self, line: int) -> bool:
        lines = np.array([line])
        return bool(abs(1 - self._transfer_flows(lines)[line, 0]) < _NO_OTHER_WAY)

    def worst_loss(
        self, dispatch: Dispatch, enough: float = 1.0, changes: UsersList | None = None
    ) -> float:
        """The largest share of demand that one outage costs, or the first found over `enough`."""
        grid, worst = self.wiring.grid, 0.0
        flows, limits = self.flows(dispatch), grid.trip_limits(grid.limits)
        listed = ContingencyList(grid, self.closed, grid.with_reserves(dispatch), listed=changes)
        strain = np.full(len(listed), np.inf)
        strain[: len(flows)] = self.screen(flows, limits).loadings
        strain[~listed.studied] = 0
        harmful = np.argsort(-strain, kind="stable")[: (strain > 1 + ROUNDING).sum()]
        cascades = self.cascades(listed.dispatch, flows, limits, listed)
        for ending in cascades.run(harmful, np.ones(len(harmful)), enough):
            if (worst := max(worst, float(ending.lost))) > enough:
                break
        return worst

    def cascades(
        self,
        dispatch: Dispatch,
        flows: Matrix,
        limits: Matrix,
        listed: ContingencyList | None = None,
    ) -> Cascades:
        """From `flows`, which may be metered ones: the model only says how they change."""
        offsets = self._shifted_mw + (flows - self.flows(dispatch)).round(9)
        return Cascades(self.wiring.elimination, self.closed, dispatch, offsets, limits, listed)

    def screen(self, flows: Matrix, limits: Matrix) -> Screen:
        return LineOutages(self, flows, limits).screen

    def outage_factors(self, outages: Indices) -> tuple[Matrix, Matrix]:
        """LODFs: by line and outage, the share of the lost flow that it takes on. And by outage,
        the share of a transfer between its ends that goes elsewhere, or infinity if none can."""
        shares, own = self._transfer_flows(outages), (outages, np.arange(len(outages)))
        elsewhere = 1 - shares[own]
        elsewhere[abs(elsewhere) < _NO_OTHER_WAY] = np.inf
        shares /= elsewhere
        shares[own] = -1
        return shares, elsewhere

    def all_outage_factors(self) -> Iterable[tuple[Indices, Matrix, Matrix]]:
        """Some closed lines at a time, with their `outage_factors`."""
        outages = self.closed.nonzero()[0]
        if len(outages) <= _MOST_LINES_KEPT:
            return self._kept_factors
        batches = np.split(outages, range(_LINES_AT_ONCE, len(outages), _LINES_AT_ONCE))
        return ((lines, *self.outage_factors(lines)) for lines in batches)

    @cached_property
    def _kept_factors(self) -> list[tuple[Indices, Matrix, Matrix]]:
        lines = self.closed.nonzero()[0]
        return [(lines, *self.outage_factors(lines))] if len(lines) else []

    def _no_solution(self) -> UserError:
        origin = self.wiring.grid.case.origin
        return UserError(f"{origin}: the DC power flow has no solution; check the reactances")

    def _flows_at(self, angles: Matrix) -> Matrix:
        a, b = self._ends
        return np.asarray(self._susceptance * (angles[a] - angles[b]) + self._shifted_mw)

    def _transfer_angles(self, lines: Indices) -> Matrix:
        transfers, (a, b) = np.zeros((self.wiring.size, len(lines))), self._ends
        transfers[a[lines], np.arange(len(lines))] += 1
        transfers[b[lines], np.arange(len(lines))] -= 1
        return np.asarray(self._solve(transfers * self._is_free[:, None]))

    def _transfer_flows(self, lines: Indices) -> Matrix:
        angles, (a, b) = self._transfer_angles(lines), self._ends
        return np.asarray(self._susceptance[:, None] * (angles[a] - angles[b]))


class LineOutages:
    """Every line's outage, by its LODFs. The few that are notable are kept."""

    def __init__(self, switched: DcPowerFlow, flows: Matrix, limits: Matrix) -> None:
        self._flows, self._limits = flows, limits
        self.screen = Screen(*np.zeros((2, len(flows))))
        kept = [(np.arange(0), np.arange(0), np.zeros(0))]
        for lines, factors, elsewhere in switched.all_outage_factors():
            after = abs(flows[:, None] + factors * flows[lines])
            highest = (after / limits[:, None]).max(axis=0)
            self.screen.loadings[lines] = np.where(np.isinf(elsewhere), np.inf, highest)
            across = flows[lines] / switched.wiring.susceptance[lines]
            self.screen.angles[lines] = abs(across / elsewhere)
            others, at = cells_of(abs(factors) > _NOTABLE_FACTOR)
            kept.append((lines[at], others, after[others, at]))
        self._outages, self._lines, self._after = map(np.concatenate, zip(*kept, strict=True))

    def overloads(self, scale: float) -> Matrix:
        """As `Cascades.overloads`, for every line whose outage leaves the grid whole."""
        most = self._limits / scale
        before = (abs(self._flows) - most).clip(0)
        more = (self._after - most[self._lines]).clip(0) - before[self._lines]
        return np.asarray(before.sum() + np.bincount(self._outages, more, len(most)))
