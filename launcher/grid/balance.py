"""Making generation and demand meet in each island."""

import numpy as np
from numpy.typing import NDArray

from launcher.grid.case import Matrix
from launcher.grid.flow import Dispatch


def follow_demand(generation: Matrix, demand: Matrix, islands: NDArray[np.intp]) -> Dispatch:
    """Normal operation: generators move up or down together to cover the demand."""
    supplied = np.bincount(islands, generation) > 0
    return _scaled_to(np.bincount(islands, demand) * supplied, generation, demand, islands)


def shed(dispatch: Dispatch, islands: NDArray[np.intp]) -> Dispatch:
    """In a cascade nothing has time to ramp up, so whichever is larger is cut back evenly."""
    generation, demand = dispatch.generation, dispatch.demand
    served = np.minimum(np.bincount(islands, generation), np.bincount(islands, demand))
    return _scaled_to(served, generation, demand, islands)


def _scaled_to(
    totals: NDArray[np.number], generation: Matrix, demand: Matrix, islands: NDArray[np.intp]
) -> Dispatch:
    def scaled(power: Matrix) -> Matrix:
        present = np.bincount(islands, power)
        return np.asarray(power * (totals / np.where(present > 0, present, 1))[islands])

    return Dispatch(scaled(generation), scaled(demand))
