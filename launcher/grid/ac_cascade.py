"""The cascade after one outage on AC flows, with reactive limits and voltages that give way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from launcher.grid.balance import Dispatch, shed
from launcher.grid.case import Mask, Matrix, Phasors
from launcher.grid.contingencies import ContingencyList
from launcher.grid.flow import Grid
from launcher.grid.many_cascades import next_level
from launcher.grid.newton import AcSolution, Admittance, Conditions, Voltages
from launcher.grid.outages import DcPowerFlow

# A part that splits off with less than this share of the demand is taken to hold.
_NEGLIGIBLE = 0.01
# Of the deepest sag. What sags further is lost with it.
_CORNER = 0.6
# Wind or solar behind a weak link can take the voltage down too. So much of it is let go in turn.
_CURTAILED = 0, 0.2, 0.4, 0.6


class PowerFlow(Protocol):
    grid: Grid
    model: Admittance

    def solve_under(
        self, closed: Mask, island: Mask, dispatch: Dispatch, start: Voltages, given: Conditions
    ) -> AcSolution | None: ...


class AcEnding(NamedTuple):
    lost_mw: float
    trips: list[int]  # in order
    collapse: bool
    level: float  # the least strain at which a line has tripped
    solves: int


@dataclass(frozen=True)
class AcCascades:
    solver: PowerFlow
    listed: ContingencyList
    island: Mask  # the buses that are followed
    voltages: Voltages
    conditions: Conditions
    # From the MVA into each line's ends, to its share of the loading at which it trips.
    strain: Callable[[Phasors], Matrix]

    def run(self, outage: int, scale: float, enough_mw: float, solves: float = np.inf) -> AcEnding:
        """With all flows times `scale`, until over `enough_mw` is lost or the solves are spent."""
        cascade = _Cascade(self, outage, scale)
        while cascade.balance() <= enough_mw and cascade.solves < solves and cascade.step():
            pass
        course = cascade.trips, cascade.has_collapsed, cascade.level, cascade.solves
        return AcEnding(cascade.lost_mw, *course)


class _Cascade:
    def __init__(self, start: AcCascades, outage: int, scale: float) -> None:
        self._solver, self._strain, self._grid = start.solver, start.strain, start.solver.grid
        self._closed, dispatch = start.listed.after(outage)
        self._dispatch = dispatch.times(scale)
        given = start.conditions.absorbing().without(start.listed[outage], self._grid)
        self._given = given._replace(losses=given.losses * scale)
        self._state = np.array([start.voltages.angles * scale, start.voltages.sizes])
        self._own = start.listed.own_buses
        self._wanted_mw = float(self._dispatch.demand[self._own].sum())
        self._changed, self.level = start.island, np.inf
        self._loadings = np.zeros(len(self._closed))
        self.trips: list[int] = []
        self.has_collapsed, self.solves = False, 0

    @property
    def lost_mw(self) -> float:
        return round(max(self._wanted_mw - float(self._dispatch.demand[self._own].sum()), 0), 6)

    def balance(self) -> float:
        """Returns the MW that are lost so far."""
        self._islands = self._grid.islands(self._closed)
        self._dispatch = shed(self._dispatch, self._islands)
        return self.lost_mw

    def step(self) -> bool:
        """False if all that is left holds."""
        ends, dark = self._grid.ends, np.zeros(len(self._islands), bool)
        self._loadings[self._changed[ends[:, 0]]] = 0
        is_notable = (
            np.bincount(self._islands, self._dispatch.demand) > _NEGLIGIBLE * self._wanted_mw
        )
        is_notable &= np.bincount(self._islands) > 1
        for number in np.unique(self._islands[self._changed & is_notable[self._islands]]):
            island = self._islands == number
            if not (self._solve(island) or self._solve_afresh(island)):
                dark |= self._corner(island)
        if dark.any():
            opening, self.has_collapsed = dark[ends].any(axis=1) & self._closed, True
            self._dispatch = self._dispatch.without(dark)
        elif (highest := float(self._loadings.max())) > 1:
            self.level = float(next_level(self.level, highest))
            lines = (opening := self._loadings >= self.level).nonzero()[0]
            self.trips += lines[np.argsort(-self._grid.limits[lines], kind="stable")].tolist()
        else:
            return False
        self._closed &= ~opening
        self._changed = np.isin(self._islands, self._islands[ends[opening, 0]])
        return True

    def _power_flow(self, island: Mask, dispatch: Dispatch, given: Conditions) -> AcSolution | None:
        self.solves += 1
        start = Voltages(*self._state)
        return self._solver.solve_under(self._closed, island, dispatch, start, given)

    def _solve(self, island: Mask) -> bool:
        if found := self._power_flow(island, self._dispatch, self._given):
            self._state[:, island] = np.array(found.voltages)[:, island]
            at_limit = np.where(island, found.at_limit, self._given.at_limit)
            self._given = self._given._replace(at_limit=at_limit)
            self._note(island, self._solver.model.flows(found.voltages.phasors, self._closed))
        return found is not None

    def _solve_afresh(self, island: Mask) -> bool:
        """From DC flows. If those overload a line, its relay acts before any voltage gives way."""
        in_dc = DcPowerFlow(self._grid.wiring, self._closed)
        self._state[0, island] = in_dc.angles(self._dispatch)[island]
        flows = np.outer([1, -1], in_dc.flows(self._dispatch)).astype(complex)
        return self._note(island, flows) > 1 or self._solve(island)

    def _note(self, island: Mask, flows: Phasors) -> float:
        lines = island[self._grid.ends[:, 0]] & self._closed
        self._loadings[lines] = self._strain(flows)[lines]
        return float(self._loadings[lines].max())

    def _corner(self, island: Mask) -> Mask:
        """Where the voltage sags most if loads yield to it, as impedances, and if need be the
        plant that holds no voltage. Or else, all of it."""
        model, sizes, generation = self._solver.model, self._state[1], self._dispatch.generation
        unloaded = Dispatch(generation, 0 * generation)
        drawn = model.injections(unloaded) - model.injections(self._dispatch)
        yielding = self._given._replace(loads=drawn.conj() / sizes**2)
        following = generation.clip(0) * (model.set_points == 0) * island
        for cut in _CURTAILED if following.max() > _NEGLIGIBLE * self._wanted_mw else [0]:
            curtailed = replace(unloaded, generation=generation - cut * following)
            if found := self._power_flow(island, curtailed, yielding):
                sags = (1 - found.voltages.sizes / sizes) * island
                return np.asarray(island & (sags >= _CORNER * sags.max()))
        return island
