"""pypowsybl's AC security analysis of every line's outage, as a judge of the N-1 table."""

import re
import tempfile
from collections import defaultdict
from pathlib import Path

import pypowsybl as pp
from scipy.io import savemat

from launcher.bench.peer_case import as_matpower
from launcher.lookahead.base_case import BaseCase

# It reports only what passes a limit, so it is given lower ones.
_LOWERED = 0.9


class SecurityAnalysis:
    def __init__(self, base: BaseCase) -> None:
        with tempfile.TemporaryDirectory() as folder:
            savemat(path := Path(folder) / "case.mat", {"mpc": as_matpower(base, _LOWERED)})
            self._network = pp.network.load(path)
        circuits, grid = defaultdict(list), base.situation.grid
        for line, (a, b) in enumerate(grid.ends.tolist()):
            circuits[f"{a + 1}-{b + 1}"].append(line)
        ids = self._network.get_branches().index
        self._line_of = {x: circuits[re.findall(r"\d+-\d+", x)[0]].pop(0) for x in ids}
        self._limits, self._has_mvar_limits = base.situation.limits, base.has_mvar_limits
        self.loadings: dict[tuple[int | None, int], float] = {}  # by outage and line, from 90%
        self.unsolved: set[int] = set()

    def run(self) -> None:
        flow = pp.loadflow.Parameters(
            voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
            balance_type=pp.loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_REMAINING_MARGIN,
            use_reactive_limits=self._has_mvar_limits,
        )
        every_rise = pp.security.IncreasedViolationsParameters(0.005, 0, 0, 0, 0)
        analysis = pp.security.create_analysis()
        analysis.add_single_element_contingencies(list(self._line_of))
        found = analysis.run_ac(
            self._network, pp.security.Parameters(flow, increased_violations_parameters=every_rise)
        )
        results = {self._line_of[key]: x for key, x in found.post_contingency_results.items()}
        self.unsolved = {key for key, x in results.items() if x.status.name != "CONVERGED"}
        for outage, result in [(None, found.pre_contingency_result), *results.items()]:
            for each in result.limit_violations:
                if (line := self._line_of.get(each.subject_id)) is not None:
                    loading = each.value / self._limits[line]
                    self.loadings[outage, line] = max(loading, self.loadings.get((outage, line), 0))
