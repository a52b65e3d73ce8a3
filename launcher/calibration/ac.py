"""Every outage's cascade on lightsim2grid's AC flows: a judge for the indicators."""

from typing import NamedTuple

import numpy as np
from lightsim2grid.algorithm import NR_KLU
from scipy.sparse import csc_matrix

from launcher.grid.ac_cascade import AcCascades
from launcher.grid.balance import Dispatch
from launcher.grid.case import Mask, Matrix
from launcher.grid.contingencies import ContingencyList, UsersList
from launcher.grid.newton import AcSolution, Admittance, Conditions, Phasors, Voltages
from launcher.grid.outages import BusBranchModel, DcPowerFlow

_ITERATIONS, _TOLERANCE = 15, 1e-6
_SWITCHINGS, _MVAR_TOLERANCE = 12, 1e-3


class AcState(NamedTuple):
    closed: Mask
    dispatch: Dispatch  # before losses, which the generators share by their output
    voltages: Phasors
    flows: Phasors  # MVA into each line, at its first bus and at its second


class AcGrid:
    def __init__(self, wiring: BusBranchModel, listed: UsersList | None = None) -> None:
        self._listed = listed
        self._wiring, self.grid, self.model = wiring, wiring.grid, Admittance(wiring.grid)
        self._limited = Conditions.unlimited(wiring.size).limited(self.grid).absorbing()
        self._emergency = self.grid.trip_limits(self.grid.limits) / self.grid.limits

    def steady(self, switched: DcPowerFlow, dispatch: Dispatch) -> AcState | None:
        """None if some island has no solution."""
        start = Voltages(switched.angles(dispatch), np.ones(self._wiring.size))
        voltages, closed = np.zeros(self._wiring.size, complex), switched.closed
        for number in np.unique(switched.islands[dispatch.demand > 0]):
            island = switched.islands == number
            if not (found := self.solve_under(closed, island, dispatch, start, self._limited)):
                return None
            voltages[island] = found.voltages.phasors[island]
        return AcState(closed, dispatch, voltages, self.model.flows(voltages, closed))

    def loadings(self, state: AcState) -> Matrix:
        return self._loadings(state.flows)

    def lost_share(self, state: AcState, outage: int, enough: float = 1.0) -> float:
        return self._lost_share(self._cascades(state), outage, enough)

    def blacks_out(self, state: AcState, blackout: float) -> bool:
        """Every outage is tried, whatever a screen thinks of it."""
        cascades = self._cascades(state)
        sizes = np.zeros(len(cascades.listed))
        sizes[: len(state.closed)] = abs(state.flows[0])
        order = np.argsort(-sizes, kind="stable")
        outages = order[cascades.listed.studied[order]].tolist()
        return any(self._lost_share(cascades, each, blackout) > blackout for each in outages)

    def solve_under(
        self, closed: Mask, island: Mask, dispatch: Dispatch, start: Voltages, given: Conditions
    ) -> AcSolution | None:
        """Its solver knows no reactive limits, so machines are switched between its runs."""
        (low, high), set_points = given.mvar[:, island], self.model.set_points[island]
        if not (machines := (set_points > 0) & (low < high)).any():
            return None
        admittance = self._wiring.assembled(self.model.terms(closed, given))
        admittance = admittance if island.all() else admittance[island][:, island]
        power = self.model.injections(dispatch)[island]
        weights = (dispatch.generation[island].clip(0) + _TOLERANCE) * machines
        found, at_limit = start.phasors[island], given.at_limit[island] * machines
        for switching in range(_SWITCHINGS):
            mvar = np.where(at_limit > 0, high, np.where(at_limit < 0, low, 0))
            holds = machines & (at_limit == 0)
            solved = _power_flow(admittance, power + 1j * mvar, set_points * holds, weights, found)
            if solved is None or abs(solved).min() < given.lowest_voltage:
                return None
            found = solved
            mvar = (found * (admittance @ found).conj() - power).imag
            beyond = (1 * (mvar > high + _MVAR_TOLERANCE) - (mvar < low - _MVAR_TOLERANCE)) * holds
            is_back = (at_limit * (abs(found) - set_points) > 0) & (switching < _SWITCHINGS / 2)
            if not (beyond.any() or is_back.any()):
                break
            at_limit = at_limit * ~is_back + beyond
        state, limited = np.array(start), given.at_limit.copy()
        state[:, island], limited[island] = [np.angle(found), abs(found)], at_limit
        solution = AcSolution(Voltages(*state), limited)
        return solution if solution.can_last(island, self.model.set_points, given) else None

    def _loadings(self, flows: Phasors) -> Matrix:
        """The limit of an unrated line is made from its MW, so it cannot hold for its MVA."""
        carried = abs(np.where(self.grid.unrated, flows.real, flows))
        return np.asarray(carried.max(axis=0) / self.grid.limits)

    def _cascades(self, state: AcState) -> AcCascades:
        dispatch = self.grid.with_reserves(state.dispatch)
        listed = ContingencyList(self.grid, state.closed, dispatch, listed=self._listed)
        is_live, sizes = state.voltages != 0, abs(state.voltages)
        voltages = Voltages(np.angle(state.voltages), np.where(is_live, sizes, 1))
        given = self._limited._replace(at_limit=1 * (self.model.set_points > sizes + _TOLERANCE))
        return AcCascades(
            self, listed, is_live, voltages, given, lambda x: self._loadings(x) / self._emergency
        )

    def _lost_share(self, cascades: AcCascades, outage: int, enough: float) -> float:
        demand = float(cascades.listed.dispatch.demand.sum())
        return cascades.run(outage, 1.0, enough * demand).lost_mw / demand


def _power_flow(
    admittance: csc_matrix, power: Phasors, held: Matrix, weights: Matrix, start: Phasors
) -> Phasors | None:
    """`held` has the set points. Machines that still hold their voltage share the losses."""
    guess = np.where(held > 0, held * np.exp(1j * np.angle(start)), start)
    if len(guess) == 1:
        return guess
    if not (weights := weights * (held > 0)).any():
        return None
    # The first of them keeps its angle.
    slacks = np.argsort(-weights)[: np.count_nonzero(held)].astype(np.int32)
    loads, solver = (held == 0).nonzero()[0].astype(np.int32), NR_KLU()
    kinds = slacks, weights / weights.sum(), slacks[:0], loads
    if not solver.compute_pf(admittance, guess, power, *kinds, _ITERATIONS, _TOLERANCE):
        return None
    return np.array(solver.get_V())
