"""One island of a situation in AC, before any outage."""

import numpy as np

from launcher.grid.balance import shed
from launcher.grid.case import Mask, Matrix, Phasors
from launcher.grid.newton import Conditions, Newton, Voltages
from launcher.lookahead.situation import Situation

# A running grid has such a voltage, in p.u., at no more than one bus or that share of them. A model
# that gives more lacks reactive data.
_IMPLAUSIBLE, _MOST_SAGGING = 0.8, 0.005


class BaseCase:
    def __init__(
        self, newton: Newton, situation: Situation, island: Mask, prior: "BaseCase | None" = None
    ) -> None:
        """With `prior`, the flows move from that one's as they do in AC, and its rules hold."""
        self.newton, self.situation, self.island = newton, situation, island
        grid, size = situation.grid, len(island)
        # A limit under the line's rating is one on MW, and an unrated line has no other kind.
        self._ratings = np.where(grid.unrated, np.inf, np.maximum(grid.limits, situation.limits))
        self._offsets: Matrix = np.zeros(len(situation.flows))
        self.has_mvar_limits: bool = not prior or prior.has_mvar_limits
        self.voltages = Voltages(situation.switched.angles(situation.dispatch), np.ones(size))
        if prior:
            self.conditions: Conditions = prior.conditions
            self._offsets[: len(prior._offsets)] = prior._offsets
            self.is_solved: bool = prior.is_solved and self._settle_within(self.conditions)
            return
        self.conditions = unlimited = Conditions.unlimited(size)
        resistances = grid.impedances.real / grid.case.base_mva
        losses = self._met(resistances * situation.flows**2 * situation.switched.closed)
        self.is_solved = self._settle(unlimited._replace(losses=losses))
        if self.is_solved:
            losses = self._met(self.flows.real.sum(axis=0))
            limited = unlimited.limited(grid)._replace(losses=losses)
            self.has_mvar_limits = self._settle_within(limited)
            # As in DC, the model only says how the metered flows change.
            self._offsets = (situation.flows - _midway(self.flows)) * situation.is_metered

    @property
    def flows(self) -> Phasors:
        voltages = self.voltages.phasors * self.island
        return self.newton.model.flows(voltages, self.situation.switched.closed)

    @property
    def metered_flows(self) -> Phasors:
        return np.asarray(self.flows + np.outer([1, -1], self._offsets))

    def loadings(self, flows: Phasors) -> Matrix:
        """As shares of the continuous limits. `flows` is by end and line, and maybe by outage."""
        by_line = np.array([self._offsets, 1 / self._ratings, 1 / self.situation.limits])
        by_line = by_line.astype(flows.real.dtype).reshape(3, -1, *[1] * (flows.ndim - 2))
        offsets, per_mva, per_mw = by_line
        near, far = flows[0].real + offsets, flows[1].real - offsets
        mva = np.sqrt(np.maximum(near**2 + flows[0].imag ** 2, far**2 + flows[1].imag ** 2))
        loadings = np.maximum(mva * per_mva, abs(near - far) * (per_mw / 2))
        return np.asarray(loadings * (flows[0] != 0))

    def solved_after(self, outage: int) -> tuple[Matrix, Matrix] | None:
        """The loadings and voltages of the part that serves most demand. None if it collapses."""
        listed, grid = self.situation.contingencies, self.situation.grid
        closed, dispatch = listed.after(outage)
        dispatch = shed(dispatch, islands := grid.islands(closed))
        if not (served := np.bincount(islands, dispatch.demand * self.island)).any():
            return np.zeros(len(closed)), np.zeros(len(islands))
        island, given = islands == served.argmax(), self.conditions.without(listed[outage], grid)
        if not (found := self.newton.solve_under(closed, island, dispatch, self.voltages, given)):
            return None
        flows = self.newton.model.flows(found.voltages.phasors * island, closed)
        return self.loadings(flows), found.voltages.sizes * island

    def _met(self, losses: Matrix) -> Matrix:
        """By bus, in p.u. Metered flows are those halfway along, so each end has half of a loss."""
        grid = self.situation.grid
        by_bus = (
            np.bincount(grid.ends.ravel(), losses.repeat(2) / 2, len(self.island)) * self.island
        )
        slacks = grid.operating.is_infeed & self.island
        if not self.situation.is_metered:
            by_bus = by_bus.sum() * slacks / max(slacks.sum(), 1)
        return np.asarray(by_bus / grid.case.base_mva)

    def _settle_within(self, given: Conditions) -> bool:
        return self._settle(given) or self._settle(given.absorbing())

    def _settle(self, given: Conditions) -> bool:
        closed, dispatch = self.situation.switched.closed, self.situation.with_reserves
        found = self.newton.solve_under(closed, self.island, dispatch, self.voltages, given)
        most = max(_MOST_SAGGING * self.island.sum(), 1)
        if not found or (found.voltages.sizes[self.island] < _IMPLAUSIBLE).sum() > most:
            return False
        self.voltages, self.conditions = found.voltages, given._replace(at_limit=found.at_limit)
        return True


def _midway(flows: Phasors) -> Matrix:
    return np.asarray((flows[0] - flows[1]).real / 2)
