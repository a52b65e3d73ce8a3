"""How long `gridfly calibrate` takes, and what its fast cascade saves."""

import time

import numpy as np

from launcher.bench.base import Plan, Results
from launcher.calibration.points import operating_point
from launcher.calibration.samples import DEFAULT_LOAD, Experiment
from launcher.grid.cascade import cascade
from launcher.grid.load import load_grid
from launcher.grid.outages import Wiring
from protocol.settings import Settings

_POINTS = 400
_COMPARED = 10


def measure(plan: Plan) -> Results:
    grid = load_grid(plan.grid)
    points, compared = (10, 1) if plan.quick else (_POINTS, _COMPARED)
    began = time.perf_counter()
    Experiment(grid, Settings(1)).samples(points, plan.jobs)
    whole = time.perf_counter() - began
    wiring, rng, plain, fast = Wiring(grid), np.random.default_rng(0), 0.0, 0.0
    for _ in range(compared):
        state, dispatch = operating_point(wiring, DEFAULT_LOAD, rng)
        began = time.process_time()
        for line in state.closed.nonzero()[0]:
            cascade(grid, dispatch, int(line), state.closed)
        halfway = time.process_time()
        state.worst_loss(dispatch)
        plain, fast = plain + halfway - began, fast + time.process_time() - halfway
    figures: dict[str, float | None] = {f"s for {points} points": whole}
    figures["every outage of a point, plain ms"] = 1000 * plain / compared
    figures["fast ms"] = 1000 * fast / compared
    return {plan.grid: figures}
