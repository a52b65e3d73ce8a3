"""Cascades on AC flows, with MVA limits and voltage collapse: a judge for the DC indicators."""

from typing import NamedTuple

import numpy as np
from lightsim2grid.algorithm import NR_KLU
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

from launcher.grid.balance import Dispatch, shed
from launcher.grid.case import Mask, Matrix
from launcher.grid.newton import COLLAPSE, Admittance, Phasors
from launcher.grid.outages import BusBranchModel, DcPowerFlow

_ITERATIONS, _TOLERANCE = 15, 1e-6


class AcState(NamedTuple):
    closed: Mask
    dispatch: Dispatch  # before losses, which the generators share by their output
    voltages: Phasors
    flows: Phasors  # MVA into each line, at its first bus and at its second


class AcGrid:
    def __init__(self, wiring: BusBranchModel) -> None:
        self._wiring, self._grid, self._model = wiring, wiring.grid, Admittance(wiring.grid)

    def steady(self, switched: DcPowerFlow, dispatch: Dispatch) -> AcState | None:
        """None if some island has no solution."""
        start = np.exp(1j * switched.angles(dispatch))
        state = self._solve(switched.closed, dispatch, start)
        return state if np.allclose(state.dispatch.demand, dispatch.demand) else None

    def loadings(self, state: AcState) -> Matrix:
        """The limit of an unrated line is made from its MW, so it cannot hold for its MVA."""
        carried = abs(np.where(self._grid.unrated, state.flows.real, state.flows))
        return np.asarray(carried.max(axis=0) / self._grid.limits)

    def lost_share(self, state: AcState, outage: int, enough: float = 1.0) -> float:
        demand, opening = state.dispatch.demand.sum(), np.arange(len(state.closed)) == outage
        while True:
            state = self._solve(state.closed & ~opening, state.dispatch, state.voltages)
            lost = max(1 - float(state.dispatch.demand.sum() / demand), 0)
            if lost > enough or not (opening := self.loadings(state) > 1).any():
                return lost

    def blacks_out(self, state: AcState, blackout: float) -> bool:
        """Every outage is tried, whatever the DC screen thinks of it."""
        lines = np.argsort(-abs(state.flows[0]), kind="stable")
        closed = lines[state.closed[lines]].tolist()
        return any(self.lost_share(state, line, blackout) > blackout for line in closed)

    def _solve(self, closed: Mask, dispatch: Dispatch, start: Phasors) -> AcState:
        islands = self._wiring.islands(closed)
        dispatch = shed(dispatch, islands)
        power = self._model.injections(dispatch)
        admittance = self._wiring.assembled(self._model.terms(closed))
        voltages = np.zeros(len(start), complex)
        for island in np.unique(islands[dispatch.demand > 0]):
            buses = (islands == island).nonzero()[0]
            part = admittance if len(buses) == len(start) else admittance[buses][:, buses]
            voltages[buses] = self._voltages(part, buses, power, dispatch.generation, start)
        is_live = voltages != 0
        left = Dispatch(dispatch.generation * is_live, dispatch.demand * is_live)
        return AcState(closed, left, voltages, self._model.flows(voltages, closed))

    def _voltages(
        self,
        admittance: csc_matrix,
        buses: NDArray[np.intp],
        power: Phasors,
        generation: Matrix,
        start: Phasors,
    ) -> Phasors | float:
        """Of one island. Zero if it collapses."""
        held = self._model.set_points[buses]
        if not held.any():
            return 0.0
        guess = np.where(held > 0, held * np.exp(1j * np.angle(start[buses])), start[buses])
        if len(buses) == 1:
            return guess
        weights = (generation[buses] + _TOLERANCE) * (held > 0)
        # The first of them keeps its angle.
        slacks = np.argsort(-weights)[: np.count_nonzero(held)].astype(np.int32)
        loads, solver = (held == 0).nonzero()[0].astype(np.int32), NR_KLU()
        kinds = slacks, weights / weights.sum(), slacks[:0], loads
        if not solver.compute_pf(admittance, guess, power[buses], *kinds, _ITERATIONS, _TOLERANCE):
            return 0.0
        found: Phasors = solver.get_V().copy()
        return found if abs(found).min() > COLLAPSE else 0.0
