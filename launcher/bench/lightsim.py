"""lightsim2grid's contingency analyses, on a grid as we dispatch it."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower
from pypower.idx_brch import F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, PD, PQ, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PMAX, VG

from launcher.bench.peer_case import as_matpower
from launcher.grid.case import Matrix
from launcher.grid.flow import Grid
from launcher.lookahead.base_case import BaseCase

# Its results hold outages times buses. The tolerance is as loose as our own Newton's, in p.u.
_CELLS_AT_ONCE, _ITERATIONS, _TOLERANCE = 5_000_000, 10, 1e-3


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


class AcContingencies:
    """Newton with KLU. It has no reactive limits, and skips an outage that splits the grid.

    Its machines share the losses as ours do. A single slack would draw them over other lines.
    """

    def __init__(self, base: BaseCase) -> None:
        self._base, self.seconds = base, 0.0
        with warnings.catch_warnings(action="ignore"):  # of phase shifters with no ratio
            self._model = init_from_matpower(as_matpower(base))
        grid, generation = base.situation.grid, base.situation.with_reserves.generation
        for machine, mw in enumerate(generation[grid.set_points > 0].tolist()):
            self._model.add_gen_slackbus(machine, max(mw, 0) + _TOLERANCE)
        is_transformer = (grid.branches[:, [TAP, SHIFT]] != 0).any(axis=1)
        self._lines = np.argsort(is_transformer, kind="stable")

    def loadings(self) -> Iterator[tuple[int, Matrix]]:
        """After each outage that it solves. Only its own work counts in `seconds`."""
        base, count = self._base, len(self._lines)
        self._model.change_algorithm(AlgorithmType.NR_KLU)
        start = self._model.ac_pf(base.voltages.phasors, _ITERATIONS, 1e-6)
        for batch in np.array_split(np.arange(count), 1 + count * len(start) // _CELLS_AT_ONCE):
            began, analysis = time.process_time(), ContingencyAnalysisCPP(self._model)
            analysis.change_algorithm(AlgorithmType.NR_KLU)
            analysis.add_multiple_n1(batch.tolist())
            analysis.compute(start, _ITERATIONS, _TOLERANCE)
            analysis.compute_flows()
            self.seconds += time.process_time() - began
            for line, voltages in zip(self._lines[batch], analysis.get_voltages(), strict=True):
                if voltages.any():
                    flows = base.newton.model.flows(voltages, np.arange(count) != line)
                    yield int(line), base.loadings(flows)
