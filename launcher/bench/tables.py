"""The N-1 table on one core, beside lightsim2grid's and pypowsybl's AC analyses of each outage."""

import os
import time
from importlib.util import find_spec

import numpy as np

from launcher.bench.base import Figures, Plan, Results
from launcher.bench.margins import each_alone, peak_megabytes
from launcher.console import terminal
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.newton import Newton
from launcher.lookahead.base_case import BaseCase
from launcher.lookahead.situation import Situation
from launcher.lookahead.violations import ViolationTable, notably_over

_CLEARLY = 0.02
_MOST_BUSES_FOR_POWSYBL = 2000  # larger grids would take it most of the whole run


def _table(grid: Grid) -> tuple[BaseCase, ViolationTable, float]:
    began, whole = time.process_time(), np.ones(len(grid.names), bool)
    base = BaseCase(Newton(grid.wiring), Situation.of_case(grid.wiring), whole)
    return base, ViolationTable([base]), time.process_time() - began


def _times(case: str, quick: bool) -> Figures:
    from launcher.bench.lightsim import AcContingencies

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    grid = load_grid(case)
    limited, table, seconds = _table(grid)
    figures: Figures = {
        "outages": int(limited.situation.contingencies.studied.sum()),
        "ours, s": seconds,
    }
    grid.operating.mvar[:] = [[-np.inf], [np.inf]]
    base, table, figures["with no reactive limits"] = _table(grid)
    megabytes, theirs = peak_megabytes(), AcContingencies(base)
    least = notably_over(base.loadings(base.flows)).clip(1) + _CLEARLY
    least[base.situation.unwatched] = np.inf
    over = {
        (outage, line)
        for outage, loadings in theirs.loadings()
        for line in (loadings > least).nonzero()[0].tolist()
    }
    figures |= {"lightsim2grid": theirs.seconds, "its overloads": len(over)}
    lacking = [outage for outage, _ in over - {each[:2] for each in table.overloads}]
    graver = int(np.isin(lacking, table.unsolved).sum())  # it goes on under 0.7 p.u.
    figures |= {"as no solution": graver, "missed": len(lacking) - graver, "MB": megabytes}
    if find_spec("pypowsybl") and not quick and len(grid.names) <= _MOST_BUSES_FOR_POWSYBL:
        from launcher.bench.powsybl import SecurityAnalysis

        analysis, began = SecurityAnalysis(limited), time.process_time()
        analysis.run()
        figures["pypowsybl, s"] = time.process_time() - began
    return figures


def measure(plan: Plan) -> Results:
    if not find_spec("lightsim2grid"):
        terminal.note("the table is compared with lightsim2grid's; install gridfly[ac]")
        return {}
    return each_alone(_times, plan)
