"""Generation and demand at each bus, and making them meet in each island."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from launcher.grid.case import Indices, Matrix

# A line exactly at its limit holds, whatever the rounding.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Dispatch:
    """MW at each bus. Negative demand counts as generation, and the other way round."""

    generation: Matrix
    demand: Matrix


def follow_demand(generation: Matrix, demand: Matrix, islands: Indices) -> Dispatch:
    """Normal operation: generators move up or down together to cover the demand."""
    supplied = np.bincount(islands, generation) > 0
    return _scaled_to(np.bincount(islands, demand) * supplied, generation, demand, islands)


def shed(dispatch: Dispatch, islands: Indices) -> Dispatch:
    """In a cascade nothing has time to ramp up, so whichever is larger is cut back evenly."""
    generation, demand = dispatch.generation, dispatch.demand
    served = np.minimum(np.bincount(islands, generation), np.bincount(islands, demand))
    return _scaled_to(served, generation, demand, islands)


def _scaled_to(
    totals: NDArray[np.number], generation: Matrix, demand: Matrix, islands: Indices
) -> Dispatch:
    def scaled(power: Matrix) -> Matrix:
        present = np.bincount(islands, power)
        return np.asarray(power * (totals / np.where(present > 0, present, 1))[islands])

    return Dispatch(scaled(generation), scaled(demand))
