"""Entry points of earlier releases, on today's estimator."""

import numpy as np

from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.outages import BusBranchModel
from launcher.lookahead.least_squares import LineEquations, Observations, Switching, estimate
from launcher.lookahead.meters import MW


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
        """Lines that are neither metered nor unseen are open."""
        values, spread = np.full((2, 4, 2, len(flows)), np.inf)
        values[:], values[MW, 0], spread[MW, 0, metered] = 0, flows, errors[metered]
        likely = np.array([injections[0], 0 * injections[0]])
        needed = np.isin(np.arange(wiring.size), wiring.grid.ends[unseen]) & [[True], [False]]
        seen = Observations(values, spread, likely, np.where(needed, injections[1] + 1, np.inf))
        equations = LineEquations(wiring.grid, is_ac=False)
        self._found = estimate(equations, Switching.of(wiring.grid, metered | unseen), seen)
        self.flows = equations.power(self._found.variables)[0].real

    def errors(self, lines: Indices) -> Matrix:
        return self._found.errors(lines)
