"""Operating points, and their line ends as a survey would bring them."""

from dataclasses import replace
from functools import cache

import numpy as np

from launcher.calibration.points import operating_point
from launcher.grid.balance import shed
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import ends_of
from launcher.lookahead.situation import Situation


@cache
def forecaster_of(case):
    return Forecaster(load_grid(case))


def told_of(grid):
    forecaster = Forecaster(grid)
    return forecaster.told(forecaster.of_case())


def situation_of(case, seed, load=(0.6, 1.1), lines_out=2):
    wiring = forecaster_of(case).wiring
    state, dispatch = operating_point(wiring, load, np.random.default_rng(seed), lines_out)
    return Situation(state, dispatch, state.flows(dispatch), wiring.grid.limits, is_metered=False)


def plain_losses(situation, scale=1):
    """Each outage's share of the demand, with a power flow of its own for each step."""
    grid, listed = situation.grid, situation.contingencies
    limits, losses = grid.trip_limits(grid.limits) * (1 + 1e-9), {}
    for outage in listed.studied.nonzero()[0].tolist():
        (closed, dispatch), level = listed.after(outage), np.inf
        dispatch = dispatch.times(scale)
        wanted = dispatch.demand.sum()
        while True:
            dispatch = shed(dispatch, grid.islands(closed))
            loadings = abs(grid.flows(dispatch, closed)) / limits
            if loadings.max() <= 1:
                break
            level = min(level, loadings.max())
            closed &= loadings < level * (1 - 1e-7)
        losses[outage] = max(wanted - dispatch.demand.sum(), 0) / (scale * situation.demand_mw)
    return losses


def ends_in(situation, noise=0.0, seed=0):
    grid, rng = situation.switched.wiring.grid, np.random.default_rng(seed)
    flows = np.outer([1, -1], situation.flows)
    flows = rng.normal(flows, noise * np.hypot(flows, 0.3 * grid.limits))
    return ends_of(grid.names, grid.lines_by_bus(*flows))


def with_cells(case, **tables):
    """A built-in grid with some cells changed: branch={(rows, column): value}."""
    case = load_grid(case).case if isinstance(case, str) else case
    changed = {name: getattr(case, name).copy() for name in tables}
    for name, cells in tables.items():
        for (rows, column), value in cells.items():
            changed[name][rows, column] = value
    return Grid(replace(case, **changed))
