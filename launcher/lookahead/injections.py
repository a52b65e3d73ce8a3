"""Generation and demand at each bus, of which the lines only show the difference."""

import numpy as np

from launcher.grid.balance import Dispatch, shed
from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.flow import Grid
from launcher.grid.outages import DcPowerFlow

# How far an unseen bus may be from its share: of its demand, and of its plant's size.
_OF_DEMAND, _OF_CAPACITY = 0.3, 0.4
_OF_MVAR, _HELD_MVAR = 0.5, 200.0
# A load that draws less than this much of its share has generation behind it, unless it is off.
_UNUSUALLY_LOW, _SWITCHED_OFF = 0.5, 0.05
_FEWEST_LOADS = 3
# A plant's meter is not believed if it leaves the bus so many times its demand, or less than none.
_MOST_DEMAND = 3
_OF_PLANT, _STANDARD_ERRORS = 0.05, 4  # what that allows for its own error, and the lines'


def _plain_loads(grid: Grid, injections: Matrix, seen: Mask) -> Mask:
    """The seen buses that only have demand, as far as the model and their flows show."""
    loads = seen & (grid.installed == 0) & (grid.demand > 0)
    shares = np.divide(-injections, grid.demand, np.zeros(len(loads)), where=loads)
    usual = np.quantile(shares[loads], 0.75) if loads.any() else 0
    return np.asarray(loads & (shares >= _UNUSUALLY_LOW * usual))


def load_level(grid: Grid, injections: Matrix, seen: Mask) -> float:
    """Demand as a multiple of the model's."""
    if not (loads := _plain_loads(grid, injections, seen)).any():
        return 1.0
    return max(float(-injections[loads].sum() / grid.demand[loads].sum()), 0.0)


def _load_levels(grid: Grid, injections: Matrix, seen: Mask, islands: Indices) -> Matrix:
    """By bus: that of its area within its island, if enough loads there show it."""
    levels = np.full(len(seen), load_level(grid, injections, seen))
    areas = np.unique(grid.areas, return_inverse=True)[1]
    loads = seen & (grid.installed == 0) & (grid.demand > 0)
    for groups in (islands, islands * (areas.max() + 1) + areas):
        for group in (np.bincount(groups, loads) >= _FEWEST_LOADS).nonzero()[0]:
            levels[groups == group] = load_level(grid, injections, seen & (groups == group))
    return levels


def likely_injections(grid: Grid, level: float) -> tuple[Matrix, Matrix]:
    """For buses that are not seen, with their errors."""
    demand = level * grid.demand
    generation = np.minimum(level * grid.base.generation, grid.capacity)
    return generation - demand, _OF_DEMAND * demand + _OF_CAPACITY * grid.installed


def likely_mvar(grid: Grid, level: float) -> tuple[Matrix, Matrix]:
    """The same for reactive power. Where a voltage is held, that says more."""
    demand, held = level * grid.demand_mvar, (grid.set_points > 0) * (_HELD_MVAR + grid.capacity)
    sizes = abs(demand) + abs(grid.shunt_mvar) + abs(grid.fixed_mvar)
    spread = _OF_MVAR * sizes + 0.1 * (grid.demand + grid.installed) + held
    return grid.fixed_mvar + grid.shunt_mvar - demand, spread


def misfit_plant(grid: Grid, flows: Matrix, errors: Matrix, plant: Matrix) -> Mask:
    """`errors` are those of the flows. `plant` has each bus's metered output, or NaN."""
    injections = grid.wiring.leaving(flows)
    of_lines = np.sqrt(np.bincount(grid.ends.ravel(), errors.repeat(2) ** 2, len(plant)))
    error = _OF_PLANT * (grid.installed + grid.demand) + _STANDARD_ERRORS * of_lines
    most = _MOST_DEMAND * max(load_level(grid, injections, injections != 0), 1) * grid.demand
    demand = plant.clip(0) - injections
    return np.asarray(((demand < -error) | (demand > most + error)) & (grid.demand > 0))


def dispatch_of(
    switched: DcPowerFlow, injections: Matrix, is_live: Mask, plant: Matrix | None = None
) -> Dispatch:
    """`plant` has each bus's metered output, or NaN."""
    grid = switched.wiring.grid
    demand = _load_levels(grid, injections, is_live, switched.islands) * grid.demand * is_live
    is_low = (-injections < _UNUSUALLY_LOW * demand) & (abs(injections) > _SWITCHED_OFF * demand)
    room = np.where(is_low & (grid.installed == 0), np.inf, grid.installed)
    generation = (injections + demand).clip(0, room)
    if plant is not None:
        generation = np.where(np.isfinite(plant) & (demand > 0), plant.clip(0), generation)
    generation = np.maximum(generation, injections)
    return shed(Dispatch(generation, generation - injections), switched.islands)
