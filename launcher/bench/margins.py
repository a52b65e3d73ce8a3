"""How long a margin and a calibration take, and our screen of outages beside lightsim2grid's."""

import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from launcher.bench.base import Figures, Plan, Results
from launcher.calibration.points import operating_point
from launcher.calibration.samples import DEFAULT_LOAD, Experiment, bearable_point, metered, truth_of
from launcher.console import terminal
from launcher.grid.cascade import cascade
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import ends_of
from launcher.lookahead.margin import BLACKOUT
from node.errors import UserError
from protocol.settings import Settings

# Points: so many, but no more than make up that many buses in all.
_POINTS, _BUSES = 20, 15_000
_SCREENS = 3
_CALIBRATION_POINTS = 400
_COMPARED = 10


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def _margins(case: str, quick: bool) -> Figures:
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
        "MB": peak_megabytes(),
    }


def _screens(case: str, quick: bool) -> Figures:
    from launcher.bench.lightsim import Contingencies

    grid = load_grid(case)
    wiring, theirs = BusBranchModel(grid), Contingencies(grid)

    def ours() -> None:
        DcPowerFlow(wiring, grid.all_lines()).screen(grid.base_flows, grid.limits)

    rounds = range(1 if quick else _SCREENS)
    times = [1000 * min(_seconds(each) for _ in rounds) for each in (ours, theirs.run)]
    gap = _widest_gap(grid, wiring, theirs.flows_after)
    return {"ours, ms": times[0], "lightsim2grid": times[1], "widest gap, kW": 1000 * gap}


def _widest_gap(
    grid: Grid, wiring: BusBranchModel, flows_after: Callable[[int], np.ndarray]
) -> float:
    """In MW, over every flow after every outage that does not split the grid."""
    switched, flows, gaps = DcPowerFlow(wiring, grid.all_lines()), grid.base_flows, []
    for line in range(len(flows)):
        factors, elsewhere = switched.outage_factors(np.array([line]))
        if np.isfinite(elsewhere[0]):
            gaps.append(abs(flows + factors[:, 0] * flows[line] - flows_after(line)).max())
    if not np.isfinite(gaps).all():
        raise UserError(f"{grid.case.origin}: lightsim2grid gave no flows for some outage")
    return float(max(gaps))


def each_alone(work: Callable[[str, bool], Figures], plan: Plan) -> Results:
    """In a new process for each grid, so that its memory is its own."""
    spawning, cases = multiprocessing.get_context("spawn"), [plan.grid, *plan.grids]
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        found = pool.map(work, cases, [plan.quick] * len(cases))
        return {Path(case).stem: figures for case, figures in zip(cases, found, strict=True)}


def margins(plan: Plan) -> Results:
    return each_alone(_margins, plan)


def screens(plan: Plan) -> Results:
    if not find_spec("lightsim2grid"):
        terminal.note("the screen is compared with lightsim2grid's; install gridfly[ac]")
        return {}
    return each_alone(_screens, plan)


def calibration(plan: Plan) -> Results:
    """How long `gridfly calibrate` takes, and what its fast cascade saves."""
    grid = load_grid(plan.grid)
    points, compared = (10, 1) if plan.quick else (_CALIBRATION_POINTS, _COMPARED)
    began = time.perf_counter()
    Experiment(grid, Settings(1)).samples(points, plan.jobs)
    whole = time.perf_counter() - began
    wiring, rng, plain, fast = BusBranchModel(grid), np.random.default_rng(0), 0.0, 0.0
    for _ in range(compared):
        state, dispatch = operating_point(wiring, DEFAULT_LOAD, rng)
        began = time.process_time()
        for line in state.closed.nonzero()[0]:
            cascade(grid, dispatch, int(line), state.closed)
        halfway = time.process_time()
        state.worst_loss(dispatch)
        plain, fast = plain + halfway - began, fast + time.process_time() - halfway
    figures: Figures = {f"s for {points} points": whole}
    figures["every outage of a point, plain ms"] = 1000 * plain / compared
    figures["fast ms"] = 1000 * fast / compared
    return {plan.grid: figures}
