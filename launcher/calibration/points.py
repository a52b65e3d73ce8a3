"""Varied operating points that a grid can bear."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from launcher.grid.balance import Dispatch, follow_demand, shed
from launcher.grid.case import Matrix
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from node.errors import UserError

# Standard deviations of the logarithm of each bus's demand, and of its generation.
_DEMAND_SPREAD, _GENERATION_SPREAD = 0.2, 0.4
MOST_LINES_OUT = 2
# Operators keep lines under a share of their limits. Each point draws its own.
_HIGHEST_LOADING = 0.85, 0.999
_COST_OF_SHEDDING = 100
_ATTEMPTS = 20
_LIMITS_AT_ONCE = 100


def operating_point(
    wiring: BusBranchModel,
    load: tuple[float, float],
    rng: np.random.Generator,
    lines_out: int = MOST_LINES_OUT,
) -> tuple[DcPowerFlow, Dispatch]:
    """`load` is the range of its total demand, as multiples of the case's."""
    grid = wiring.grid
    for _ in range(_ATTEMPTS):
        state = _with_lines_out(wiring, int(rng.integers(lines_out + 1)), rng)
        demand = grid.demand * rng.uniform(*load) * _uneven(_DEMAND_SPREAD, wiring.size, rng)
        offers = np.minimum(grid.base.generation, grid.capacity) + 0.01 * grid.capacity
        offers *= _uneven(_GENERATION_SPREAD, wiring.size, rng)
        wanted = follow_demand(offers, demand, state.islands)
        limits = grid.limits * rng.uniform(*_HIGHEST_LOADING)
        dispatch = _redispatch(state, wanted, limits, rng)
        if dispatch and dispatch.demand.any() and not state.overloaded(state.flows(dispatch)).any():
            return state, dispatch
    raise UserError(f"{grid.case.origin}: no dispatch keeps its lines within their limits")


def _uneven(spread: float, size: int, rng: np.random.Generator) -> Matrix:
    return rng.lognormal(-(spread**2) / 2, spread, size)


def _with_lines_out(wiring: BusBranchModel, count: int, rng: np.random.Generator) -> DcPowerFlow:
    state = DcPowerFlow(wiring, wiring.grid.all_lines())
    for _ in range(count):
        for line in rng.permutation(state.closed.nonzero()[0])[:_ATTEMPTS]:
            if not state.splits(line):
                closed = state.closed.copy()
                closed[line] = False
                state = DcPowerFlow(wiring, closed)
                break
    return state


def _redispatch(
    state: DcPowerFlow, wanted: Dispatch, limits: Matrix, rng: np.random.Generator
) -> Dispatch | None:
    """Moves generators as little as keeps each line within `limits`, and sheds load only then.

    A line's limit enters the linear programme once it is seen to be broken.
    """
    capacity, size = state.wiring.grid.capacity, state.wiring.size
    start = Dispatch(np.minimum(wanted.generation, capacity), wanted.demand)
    plants, loads = capacity.nonzero()[0], start.demand.nonzero()[0]
    # The moves are: raising each plant, lowering each plant, and shedding each load.
    buses = np.concatenate([plants, plants, loads])
    signs = np.repeat([1, -1, 1], [len(plants), len(plants), len(loads)])
    is_shed = np.arange(len(buses)) >= 2 * len(plants)
    running = start.generation[plants]
    room = np.concatenate([capacity[plants] - running, running, start.demand[loads]])
    costs = rng.uniform(1, 2, len(buses)) * np.where(is_shed, _COST_OF_SHEDDING, 1)
    balance = (state.islands[buses] == np.unique(state.islands)[:, None]) * signs
    shortfall = np.bincount(state.islands, start.demand - start.generation)
    before = state.flows(start)
    watched: NDArray[np.intp] = np.array([], np.intp)
    effects = np.zeros((0, len(buses)))
    while True:
        headroom = np.concatenate([(limits - before)[watched], (limits + before)[watched]])
        bounds = np.column_stack([np.zeros(len(room)), room])
        found = linprog(costs, np.vstack([effects, -effects]), headroom, balance, shortfall, bounds)
        if not found.success:
            return None
        moved = found.x * signs
        generation = start.generation + np.bincount(buses, moved * ~is_shed, size)
        demand = start.demand - np.bincount(buses, moved * is_shed, size)
        dispatch = shed(Dispatch(generation.clip(0), demand.clip(0)), state.islands)
        excess = abs(state.flows(dispatch)) / limits
        excess[watched] = 0
        broken = np.argsort(-excess)[: min((excess > 1).sum(), _LIMITS_AT_ONCE)]
        if not len(broken):
            return dispatch
        watched = np.concatenate([watched, broken])
        effects = np.vstack([effects, state.shift_factors(broken)[:, buses] * signs])
