"""lightsim2grid's DC contingency analysis, on a grid as we dispatch it."""

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower
from pypower.idx_brch import F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, PD, PQ, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PMAX, VG

from launcher.grid.case import Matrix
from launcher.grid.flow import Grid


class Contingencies:
    def __init__(self, grid: Grid) -> None:
        # Each bus's net injection is a load, so one idle generator will do as the slack.
        bus, gen = grid.case.bus.copy(), np.zeros((1, grid.case.gen.shape[1]))
        bus[:, PD], bus[:, [GS, BS]] = grid.base.demand - grid.base.generation, 0
        branch, bus[:, BUS_I] = grid.branches.copy(), 1 + np.arange(len(bus))
        branch[:, [F_BUS, T_BUS]] = 1 + grid.ends
        slack = np.bincount(grid.ends.ravel()).argmax()
        bus[:, BUS_TYPE], bus[slack, BUS_TYPE] = PQ, REF
        gen[0, [GEN_BUS, GEN_STATUS, VG, MBASE, PMAX]] = bus[slack, BUS_I], 1, 1, 100, 1
        case = {"baseMVA": grid.case.base_mva, "bus": bus, "gen": gen, "branch": branch}
        self._model, self._start = init_from_matpower(case), np.ones(len(bus), complex)
        is_transformer = (grid.branches[:, [TAP, SHIFT]] != 0).any(axis=1)
        self._place = np.argsort(np.argsort(is_transformer, kind="stable"))  # it has those last
        self._flows = np.zeros((0, 0))

    def run(self) -> None:
        self._analysis = analysis = ContingencyAnalysisCPP(self._model)  # which owns the flows
        analysis.change_algorithm(AlgorithmType.DC_KLU)
        analysis.add_all_n1()
        analysis.compute(self._start, 10, 1e-8)
        analysis.compute_power_flows()
        self._flows = analysis.get_power_flows()

    def flows_after(self, outage: int) -> Matrix:
        return np.asarray(self._flows[self._place[outage], self._place])
