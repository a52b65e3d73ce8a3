"""Generation and demand at each bus, of which the lines only show the difference."""

import numpy as np

from launcher.grid.balance import Dispatch, shed
from launcher.grid.case import Mask, Matrix
from launcher.grid.flow import Grid
from launcher.grid.outages import DcPowerFlow

# How far an unseen bus may be from its share: of its demand, and of its plant's size.
_OF_DEMAND, _OF_CAPACITY = 0.3, 0.4


def load_level(grid: Grid, injections: Matrix, seen: Mask) -> float:
    """Demand as a multiple of the model's, by the seen buses that only have demand."""
    loads = seen & (grid.capacity == 0) & (grid.demand > 0)
    if not loads.any():
        return 1.0
    return max(float(-injections[loads].sum() / grid.demand[loads].sum()), 0.0)


def likely_injections(grid: Grid, level: float) -> tuple[Matrix, Matrix]:
    """For buses that are not seen, with their errors."""
    demand = level * grid.demand
    generation = np.minimum(level * grid.base.generation, grid.capacity)
    return generation - demand, _OF_DEMAND * demand + _OF_CAPACITY * grid.capacity


def dispatch_of(switched: DcPowerFlow, injections: Matrix, is_live: Mask) -> Dispatch:
    grid = switched.wiring.grid
    demand = load_level(grid, injections, is_live) * grid.demand * is_live
    generation = np.maximum((injections + demand).clip(0, grid.capacity), injections)
    return shed(Dispatch(generation, generation - injections), switched.islands)
