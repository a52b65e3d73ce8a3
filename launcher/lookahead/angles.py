"""Bus angles fitted to metered flows by weighted least squares."""

import numpy as np
from pypower.idx_brch import BR_R, BR_X, SHIFT
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import splu

from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.outages import BusBranchModel

# How far a metered AC flow strays from a DC one: by its size, by its limit, by the reactive power
# that resistance turns into active, and by what its neighbours' errors do to the angle across it.
_OF_FLOW, _OF_LIMIT, _OF_LOSSY_LIMIT, _RADIANS = 0.03, 0.005, 0.04, 2e-4
# MW for each radian. Angles say nothing of a stiffer line, and it would spoil the arithmetic.
_STIFFEST = 1e6
# A line that is left out still keeps the matrix regular, with an error of this many limits.
_LEFT_OUT = 30
_AT_ONCE = 64


def errors_of(wiring: BusBranchModel, flows: Matrix, limits: Matrix) -> Matrix:
    """Each flow's standard error in the DC model."""
    branches = wiring.grid.branches
    lossy = abs(branches[:, BR_R] / branches[:, BR_X]).clip(0, 1)
    parts = (
        _OF_FLOW * flows,
        _OF_LIMIT * limits,
        _OF_LOSSY_LIMIT * lossy * limits,
        _RADIANS * wiring.susceptance.clip(-_STIFFEST, _STIFFEST),
        # A phase shifter is seldom on the tap that the model has.
        np.where(branches[:, SHIFT] != 0, limits, 0),
    )
    return np.asarray(np.linalg.norm(parts, axis=0))


class Angles:
    def __init__(
        self,
        wiring: BusBranchModel,
        flows: Matrix,
        errors: Matrix,
        metered: Mask,
        unseen: Mask,
        injections: tuple[Matrix, Matrix],
    ) -> None:
        """Lines that are neither metered nor unseen are open.

        `injections` are each bus's likely one and its error. They count beside unseen lines.
        """
        grid, lines = wiring.grid, np.arange(len(flows))
        signs = np.repeat([1.0, -1.0], len(lines))
        leaving = csr_matrix(
            (signs, (grid.ends.T.ravel(), np.tile(lines, 2))), (wiring.size, len(lines))
        )
        self._rows = diags(wiring.susceptance.clip(-_STIFFEST, _STIFFEST)) @ leaving.T.tocsr()
        shifted, known = wiring.shifted_mw, flows * metered
        vague = _LEFT_OUT * (grid.limits + abs(grid.base_flows) + errors + grid.limits.mean())
        weights = np.where(metered, errors, vague) ** -2.0
        balances = leaving @ diags(unseen * 1.0) @ self._rows
        wanted = injections[0] - leaving @ (known + shifted * unseen)
        trust = 1 / (injections[1] ** 2 + abs(leaving) @ (errors**2 * metered) + 1)
        gain = self._rows.T @ diags(weights) @ self._rows + balances.T @ diags(trust) @ balances
        earths = np.zeros(wiring.size)
        earths[np.unique(wiring.islands(grid.all_lines()), return_index=True)[1]] = _STIFFEST
        self._solve = splu((gain + diags(earths)).tocsc()).solve
        pull = self._rows.T @ (weights * (known - shifted)) + balances.T @ (trust * wanted)
        self.flows: Matrix = self._rows @ self._solve(pull) + shifted

    def errors(self, lines: Indices) -> Matrix:
        """The standard errors of the fitted flows."""
        variances = np.zeros(len(lines))
        for start in range(0, len(lines), _AT_ONCE):
            rows = self._rows[lines[start : start + _AT_ONCE]].toarray().T
            variances[start : start + _AT_ONCE] = (rows * self._solve(rows)).sum(axis=0)
        return np.asarray(np.sqrt(variances.clip(0)))
