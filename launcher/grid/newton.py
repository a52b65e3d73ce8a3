"""Newton's AC power flow for one island, on a pattern that is laid out once.

PYPOWER's builds its matrices anew at each step, which is too slow for a margin. lightsim2grid has
no wheel for some gateways, and is the judge in `calibrate`.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import SHIFT
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import SuperLU, splu

from launcher.grid.balance import Dispatch
from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.case import Phasors as Phasors
from launcher.grid.contingencies import TripGroup
from launcher.grid.flow import Grid
from launcher.grid.many_solves import solver_of
from launcher.grid.outages import BusBranchModel

# Under this, in p.u., protection has cut an island off, whatever the equations still allow.
COLLAPSE = 0.7
_ITERATIONS = 12
_TOLERANCE = 1e-3  # p.u.
_PATIENCE = 3  # steps that get no nearer
# The longest step, in radians and in p.u., so that a poor start does not pass for a collapse.
_STEP = np.array([0.8, 0.2])
_LOWEST_SAG = 0.1  # where loads yield
# A voltage under this share of the lowest is on its way to no solution.
_HOPELESS = 0.7
# Reactive limits are looked at once the gaps are this small, and at most so often.
_NEARLY, _SWITCHINGS = 0.1, 12
_WRONG_SIDE = 0.02  # of a set point, in p.u.


class Admittance:
    """A grid's AC constants. Generators hold their voltage, and loads keep their power factor."""

    def __init__(self, grid: Grid) -> None:
        self._grid, case = grid, grid.case
        series, (near, far) = 1 / grid.impedances, grid.end_shunts
        tap = grid.ratios * np.exp(1j * np.radians(grid.branches[:, SHIFT]))
        own = (series + near) / abs(tap) ** 2, series + far
        self._terms = np.array([*own, -series / tap.conj(), -series / tap])
        self._shunts = 1j * grid.shunt_mvar / case.base_mva
        self.set_points = grid.set_points
        has_demand = grid.demand > 0
        self.mvar_per_mw = np.divide(
            grid.demand_mvar, grid.demand, 0 * grid.demand, where=has_demand
        )

    def terms(self, closed: Mask, given: "Conditions | None" = None) -> Phasors:
        """In the order of `BusBranchModel.assembled`."""
        to_earth = self._shunts * given.shunts if given else self._shunts
        if given and given.loads is not None:
            to_earth = to_earth + given.loads
        return np.concatenate([*(self._terms * closed), to_earth])

    def injections(self, dispatch: Dispatch) -> Phasors:
        """In p.u."""
        grid, ones = self._grid, np.ones(len(dispatch.demand))
        served = np.divide(dispatch.demand, grid.demand, ones, where=grid.demand > 0)
        mvar = grid.fixed_mvar - grid.demand_mvar * served
        mva = dispatch.generation - dispatch.demand + 1j * mvar
        return np.asarray(mva / grid.case.base_mva)

    def flows(self, voltages: Phasors, closed: Mask) -> Phasors:
        """MVA into each line, at its first bus and at its second."""
        terms, (at_a, at_b) = self._terms * closed, voltages[self._grid.ends.T]
        currents = np.array([terms[0] * at_a + terms[2] * at_b, terms[1] * at_b + terms[3] * at_a])
        return np.asarray(np.array([at_a, at_b]) * currents.conj() * self._grid.case.base_mva)


class Voltages(NamedTuple):
    angles: Matrix
    sizes: Matrix

    @property
    def phasors(self) -> Phasors:
        return np.asarray(self.sizes * np.exp(1j * self.angles))


class Conditions(NamedTuple):
    """By bus, and in p.u."""

    mvar: Matrix  # the lowest and the highest that its machines can give
    at_limit: Indices  # where to start: 1 at the highest, -1 at the lowest
    losses: Matrix  # that it makes up
    shunts: Mask  # in service
    loads: Phasors | None = None  # as admittances, to see where a voltage gives way

    @property
    def lowest_voltage(self) -> float:
        return COLLAPSE if self.loads is None else _LOWEST_SAG

    @classmethod
    def unlimited(cls, size: int) -> "Conditions":
        mvar = np.repeat([[-np.inf], [np.inf]], size, axis=1)
        return cls(mvar, np.zeros(size, np.intp), np.zeros(size), np.ones(size, bool))

    def limited(self, grid: Grid) -> "Conditions":
        return self._replace(mvar=grid.operating.mvar / grid.case.base_mva)

    def absorbing(self) -> "Conditions":
        """Machines take in any MVAr, in place of the reactors that a light load needs."""
        mvar, at_limit = self.mvar.copy(), self.at_limit.clip(0)
        mvar[0] = -np.inf
        return self._replace(mvar=mvar, at_limit=at_limit)

    def without(self, group: TripGroup, grid: Grid) -> "Conditions":
        mvar, shunts = self.mvar.copy(), self.shunts.copy()
        for bus in group.plants:
            share = grid.operating.share_beside_it[bus]
            mvar[:, bus] = mvar[:, bus] * share if share else 0
        shunts[[*group.shunts]] = False
        return self._replace(mvar=mvar, shunts=shunts)


class AcSolution(NamedTuple):
    voltages: Voltages
    at_limit: Indices

    def can_last(self, island: Mask, set_points: Matrix, given: Conditions) -> bool:
        """No voltage has collapsed, and no machine is held at a limit that it would leave."""
        sizes = self.voltages.sizes
        is_stuck = self.at_limit * (sizes - set_points) > _WRONG_SIDE
        return not (island & (is_stuck | (sizes <= given.lowest_voltage))).any()


class Newton:
    def __init__(self, wiring: BusBranchModel) -> None:
        self.grid = wiring.grid
        self.model, self._size = Admittance(wiring.grid), (size := wiring.size)
        (a, b), buses = wiring.grid.ends.T, np.arange(size)
        self._rows = np.concatenate([a, b, a, b, buses])
        self._columns = np.concatenate([a, b, b, a, buses])
        pattern = wiring.matrix(np.ones(len(a)), np.ones(size))
        place = splu(pattern, "MMD_AT_PLUS_A", diag_pivot_thresh=0).perm_c.astype(np.intp)
        # Each bus has an angle and a size, side by side in an order that keeps the factors sparse.
        self._unknowns = 2 * place + np.array([[0], [1]])
        rows, columns = self._unknowns[:, None, self._rows], self._unknowns[None, :, self._columns]
        cells, self._cell_of = np.unique((columns * 2 * size + rows).ravel(), return_inverse=True)
        starts = np.searchsorted(cells // (2 * size), np.arange(2 * size + 1))
        self._pattern = csc_matrix((np.ones(len(cells)), cells % (2 * size), starts))

    def solve(
        self, closed: Mask, island: Mask, dispatch: Dispatch, start: Voltages
    ) -> Voltages | None:
        """With no reactive limits. None if the island collapses."""
        found = self.solve_under(closed, island, dispatch, start, Conditions.unlimited(self._size))
        return found.voltages if found else None

    def solve_under(
        self, closed: Mask, island: Mask, dispatch: Dispatch, start: Voltages, given: Conditions
    ) -> AcSolution | None:
        """Its generators share the losses by their output, as far as `given` has not met them."""
        set_points, (low, high) = self.model.set_points, given.mvar
        machines = (set_points > 0) & island & (low < high)
        shares = (dispatch.generation.clip(0) + _TOLERANCE) * machines
        if not shares.any():
            return None
        shares /= shares.sum()
        wanted = self.model.injections(dispatch) + given.losses
        terms = self.model.terms(closed, given)
        at_limit, free = given.at_limit * machines, np.array([island, island])
        free[0, shares.argmax()] = False
        state, switchings = np.array(start), 0
        gaps_before: list[float] = []
        while len(gaps_before) < _ITERATIONS:
            if not (holds := machines & (at_limit == 0)).any():
                break  # an island does not last with no voltage control
            free[1], state[1, holds] = island & ~holds, set_points[holds]
            parts, sent = self._powers(terms, Voltages(*state))
            mvar, losses = sent[1] - wanted.imag, (sent[0] - wanted.real)[island].sum()
            limit = np.where(at_limit > 0, high, np.where(at_limit < 0, low, 0))
            gaps = np.array([wanted.real + losses * shares - sent[0], limit - mvar]) * free
            if (gap := abs(gaps).max()) < _NEARLY and switchings < _SWITCHINGS:
                is_back = (at_limit * (state[1] - set_points) > 0) & (switchings < _SWITCHINGS / 2)
                beyond = (1 * (mvar > high + _TOLERANCE) - (mvar < low - _TOLERANCE)) * holds
                if beyond.any() or is_back.any():
                    at_limit, switchings = at_limit * ~is_back + beyond, switchings + 1
                    gaps_before.clear()
                    continue
            if gap < _TOLERANCE:
                found = AcSolution(Voltages(*state), at_limit)
                return found if found.can_last(island, set_points, given) else None
            gaps_before.append(gap)
            has_stalled = np.argmin(gaps_before[::-1]) > _PATIENCE
            if has_stalled or (factors := self._factorised(parts, sent, free)) is None:
                break
            ordered = np.empty(2 * self._size)
            ordered[self._unknowns] = gaps
            step = factors.solve(ordered)[self._unknowns]
            step[1] *= state[1]
            state += step / max((abs(step).max(axis=1) / _STEP).max(), 1)
            if not state[1, island].min() > _HOPELESS * given.lowest_voltage:
                break
        return None

    def dips(self, closed: Mask, island: Mask, dispatch: Dispatch, solved: Voltages) -> Matrix:
        """By line: the share by which its outage lowers the voltage at either end.

        That is Newton's first step without the line, by a correction of rank four to the present
        factors. It means nothing for a line whose outage splits the island.
        """
        free, count = self._free(island, dispatch), len(closed)
        parts, sent = self._powers(self.model.terms(closed), solved)
        try:
            factors = solver_of(self._jacobian(parts, sent, free))
        except (RuntimeError, np.linalg.LinAlgError):
            return np.zeros(count)
        # From here on, the axes are the line, then P and Q or angle and size, then its two ends.
        aa, bb, ab, ba = parts[: 4 * count].reshape(4, count)
        by_angle = [[1j * ab, -1j * ab], [-1j * ba, 1j * ba]]
        slopes = np.array([by_angle, [[2 * aa + ab, ab], [ba, 2 * bb + ba]]])
        slopes = np.array([slopes.real, slopes.imag]).transpose(4, 0, 2, 1, 3).reshape(count, 4, 4)
        carried = np.array([aa + ab, bb + ba])
        moves = free[:, self._rows[: 2 * count]].reshape(4, count).T
        carried = (np.concatenate([carried.real, carried.imag]).T * moves)[:, :, None]
        places = self._unknowns[:, self._rows[: 2 * count]].reshape(4, count).T
        inverse = factors.cells(places.repeat(4), np.tile(places, 4).ravel()).reshape(count, 4, 4)
        lost_terms = slopes * moves[:, :, None] * moves[:, None]
        rest = (1 + _TOLERANCE**3) * np.identity(4) - (lost_terms) @ inverse
        steps = inverse @ np.linalg.solve(rest, carried)
        return np.asarray(-steps[:, 2:, 0].min(axis=1))

    def _free(self, island: Mask, dispatch: Dispatch) -> Mask:
        """Which angles, and which sizes, are to be found."""
        held = self.model.set_points > 0
        free = np.array([island, island & ~held])
        free[0, ((dispatch.generation + 1) * (held & island)).argmax()] = False
        return free

    def _powers(self, terms: Phasors, voltages: Voltages) -> tuple[Phasors, Matrix]:
        """Of each term, and the P and Q that each bus sends."""
        phasors, rows = voltages.phasors, self._rows
        parts = phasors[rows] * (terms * phasors[self._columns]).conj()
        return parts, np.array([np.bincount(rows, x, self._size) for x in (parts.real, parts.imag)])

    def _jacobian(self, parts: Phasors, sent: Matrix, free: Mask) -> csc_matrix:
        slopes = np.array([[parts.imag, parts.real], [-parts.real, parts.imag]])
        slopes[:, :, -self._size :] += np.array([[-sent[1], sent[0]], [sent[0], sent[1]]])
        slopes *= free.take(self._rows, 1)[:, None] & free.take(self._columns, 1)
        slopes[[0, 1], [0, 1], -self._size :] += ~free
        jacobian = copy(self._pattern)  # shallow; a lookout solves in two threads
        jacobian.data = np.bincount(self._cell_of, slopes.ravel())
        return jacobian

    def _factorised(self, parts: Phasors, sent: Matrix, free: Mask) -> SuperLU | None:
        jacobian = self._jacobian(parts, sent, free)
        try:
            return splu(jacobian, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            return None
