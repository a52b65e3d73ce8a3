"""Newton's AC power flow for one island, on a pattern that is laid out once.

PYPOWER's builds its matrices anew at each step, which is too slow for a margin. lightsim2grid has
no wheel for some gateways, and is the judge in `calibrate`.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from launcher.grid.admittance import COLLAPSE, Admittance, Phasors
from launcher.grid.case import Matrix
from launcher.grid.flow import Dispatch, Mask
from launcher.grid.outages import Wiring

_ITERATIONS = 12
_TOLERANCE = 1e-3  # p.u.
# The longest step, in radians and in p.u., so that a poor start does not pass for a collapse.
_STEP = np.array([0.8, 0.2])
# A voltage this low is on its way to no solution.
_HOPELESS = 0.5


class Voltages(NamedTuple):
    angles: Matrix
    sizes: Matrix

    @property
    def phasors(self) -> Phasors:
        return np.asarray(self.sizes * np.exp(1j * self.angles))


class Newton:
    def __init__(self, wiring: Wiring) -> None:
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
        self._jacobian = csc_matrix((np.ones(len(cells)), cells % (2 * size), starts))

    def solve(
        self, closed: Mask, island: Mask, dispatch: Dispatch, start: Voltages
    ) -> Voltages | None:
        """None if the island collapses. Its generators share the losses by their output."""
        held, rows, columns, size = self.model.set_points > 0, self._rows, self._columns, self._size
        shares = (dispatch.generation + _TOLERANCE) * (held & island)
        if not shares.any():
            return None
        shares /= shares.sum()
        free = np.array([island, island & ~held])
        free[0, shares.argmax()] = False
        counts = free[:, None, rows] & free[None, :, columns]
        wanted, terms = self.model.injections(dispatch), self.model.terms(closed)
        state = np.array([start.angles, np.where(held, self.model.set_points, start.sizes)])
        for _ in range(_ITERATIONS):
            phasors = Voltages(*state).phasors
            parts = phasors[rows] * (terms * phasors[columns]).conj()
            sent = np.bincount(rows, parts.real, size), np.bincount(rows, parts.imag, size)
            losses = (sent[0] - wanted.real)[island].sum()
            gaps = np.array([wanted.real + losses * shares - sent[0], wanted.imag - sent[1]]) * free
            if abs(gaps).max() < _TOLERANCE:
                return Voltages(*state) if state[1, island].min() > COLLAPSE else None
            slopes = np.array([[parts.imag, parts.real], [-parts.real, parts.imag]])
            slopes[:, :, -size:] += np.array([[-sent[1], sent[0]], [sent[0], sent[1]]])
            slopes *= counts
            slopes[[0, 1], [0, 1], -size:] += ~free
            if (step := self._step(slopes, gaps)) is None:
                break
            step[1] *= state[1]
            state += step / max((abs(step).max(axis=1) / _STEP).max(), 1)
            if not state[1, island].min() > _HOPELESS:
                break
        return None

    def _step(self, slopes: Matrix, gaps: Matrix) -> Matrix | None:
        self._jacobian.data = np.bincount(self._cell_of, slopes.ravel())
        ordered = np.empty(2 * self._size)
        ordered[self._unknowns] = gaps
        try:
            factors = splu(self._jacobian, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            return None
        return np.asarray(factors.solve(ordered)[self._unknowns])
