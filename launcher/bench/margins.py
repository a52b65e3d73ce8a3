"""How long one margin takes, and our screen of outages beside lightsim2grid's."""

import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from launcher.bench.base import Plan, Results
from launcher.calibration.samples import Experiment, bearable_point, metered
from launcher.calibration.truths import truth_of
from launcher.console import terminal
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.outages import Switched, Wiring
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import ends_of
from launcher.lookahead.margin import BLACKOUT
from node.errors import UserError
from protocol.settings import Settings

# Points: so many, but no more than make up that many buses in all.
_POINTS, _BUSES = 20, 15_000
_SCREENS = 3


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _margins(case: str, quick: bool) -> dict[str, float | None]:
    """From noisy line ends, so with the fit, at the case's own flows and at points of calibrate."""
    grid = load_grid(case)
    forecaster, rng = Forecaster(grid), np.random.default_rng(0)
    experiment = Experiment(grid, Settings(1), noise=0.003, flow_noise=0.01)
    truth = truth_of("dc", forecaster.wiring, BLACKOUT)
    count = 1 if quick else min(_POINTS, _BUSES // len(grid.names))
    points = [bearable_point(experiment, forecaster.wiring, truth, rng)[2] for _ in range(count)]
    seconds, refused = [], 0
    for flows in (np.outer([1, -1], grid.base_flows), *points):
        ends, began = ends_of(grid.names, metered(experiment, flows, rng)), time.perf_counter()
        if forecaster.of_ends(ends).margin:
            seconds.append(time.perf_counter() - began)
        else:
            refused += 1
    return {
        "margins": len(seconds),
        "refused": refused,
        "median s": statistics.median(seconds) if seconds else None,
        "slowest": max(seconds, default=None),
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
    }


def _screens(case: str, quick: bool) -> dict[str, float | None]:
    from launcher.bench.lightsim import Contingencies

    grid = load_grid(case)
    wiring, theirs = Wiring(grid), Contingencies(grid)

    def ours() -> None:
        Switched(wiring, grid.all_lines()).screen(grid.base_flows, grid.limits)

    rounds = range(1 if quick else _SCREENS)
    times = [1000 * min(_seconds(each) for _ in rounds) for each in (ours, theirs.run)]
    gap = _widest_gap(grid, wiring, theirs.flows_after)
    return {"ours, ms": times[0], "lightsim2grid": times[1], "widest gap, kW": 1000 * gap}


def _widest_gap(grid: Grid, wiring: Wiring, flows_after: Callable[[int], np.ndarray]) -> float:
    """In MW, over every flow after every outage that does not split the grid."""
    switched, flows, gaps = Switched(wiring, grid.all_lines()), grid.base_flows, []
    for line in range(len(flows)):
        factors, elsewhere = switched.outage_factors(np.array([line]))
        if np.isfinite(elsewhere[0]):
            gaps.append(abs(flows + factors[:, 0] * flows[line] - flows_after(line)).max())
    if not np.isfinite(gaps).all():
        raise UserError(f"{grid.case.origin}: lightsim2grid gave no flows for some outage")
    return float(max(gaps))


def _each_alone(work: Callable[[str, bool], dict[str, float | None]], plan: Plan) -> Results:
    """In a new process for each grid, so that its memory is its own."""
    spawning, cases = multiprocessing.get_context("spawn"), [plan.grid, *plan.grids]
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        found = pool.map(work, cases, [plan.quick] * len(cases))
        return {Path(case).stem: figures for case, figures in zip(cases, found, strict=True)}


def margins(plan: Plan) -> Results:
    return _each_alone(_margins, plan)


def screens(plan: Plan) -> Results:
    if not find_spec("lightsim2grid"):
        terminal.note("the screen is compared with lightsim2grid's; install gridfly[ac]")
        return {}
    return _each_alone(_screens, plan)
