"""A grid's AC constants. Generators hold their voltage, and loads keep their power factor."""

import numpy as np
from numpy.typing import NDArray
from pypower.idx_brch import BR_B, BR_R, BR_X, SHIFT, TAP
from pypower.idx_bus import BS, BUS_I, QD
from pypower.idx_gen import GEN_BUS, GEN_STATUS, VG

from launcher.grid.flow import Dispatch, Grid, Mask

Phasors = NDArray[np.complex128]
# Under this, in p.u., protection has cut an island off, whatever the equations still allow.
COLLAPSE = 0.7


class Admittance:
    def __init__(self, grid: Grid) -> None:
        self._grid, case, branch = grid, grid.case, grid.branches
        series = 1 / (branch[:, BR_R] + 1j * branch[:, BR_X])
        own = series + 0.5j * branch[:, BR_B]
        tap = np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
        tap = tap * np.exp(1j * np.radians(branch[:, SHIFT]))
        self._terms = np.array([own / abs(tap) ** 2, own, -series / tap.conj(), -series / tap])
        self._shunts = 1j * case.bus[:, BS] / case.base_mva
        online = case.gen[case.gen[:, GEN_STATUS] > 0]
        by_number = np.argsort(case.bus[:, BUS_I])
        sites = by_number[np.searchsorted(case.bus[by_number, BUS_I], online[:, GEN_BUS])]
        self.set_points = np.zeros(len(grid.names))  # 0 where no generator is
        self.set_points[sites] = np.where(online[:, VG] > 0, online[:, VG], 1)

    def terms(self, closed: Mask) -> Phasors:
        """In the order of `Wiring.assembled`."""
        return np.concatenate([*(self._terms * closed), self._shunts])

    def injections(self, dispatch: Dispatch) -> Phasors:
        """In p.u."""
        grid, ones = self._grid, np.ones(len(dispatch.demand))
        served = np.divide(dispatch.demand, grid.demand, ones, where=grid.demand > 0)
        mva = dispatch.generation - dispatch.demand - 1j * grid.case.bus[:, QD] * served
        return np.asarray(mva / grid.case.base_mva)

    def flows(self, voltages: Phasors, closed: Mask) -> Phasors:
        """MVA into each line, at its first bus and at its second."""
        terms, (at_a, at_b) = self._terms * closed, voltages[self._grid.ends.T]
        currents = np.array([terms[0] * at_a + terms[2] * at_b, terms[1] * at_b + terms[3] * at_a])
        return np.asarray(np.array([at_a, at_b]) * currents.conj() * self._grid.case.base_mva)
