"""Generation and demand at each bus, and making them meet in each island."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from launcher.grid.case import Indices, Mask, Matrix

# A line exactly at its limit holds, whatever the rounding.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Dispatch:
    """MW at each bus. Negative demand counts as generation, and the other way round."""

    generation: Matrix
    demand: Matrix
    # What each bus could give within seconds. With it, an infeed's generation may be negative.
    capacity: Matrix | None = None

    @property
    def headroom(self) -> Matrix:
        return (self.generation if self.capacity is None else self.capacity) - self.generation

    def times(self, scale: float) -> "Dispatch":
        """Plant does not grow with it, so its reserves shrink."""
        generation = self.generation * scale
        capacity = None if self.capacity is None else np.maximum(self.capacity, generation)
        return Dispatch(generation, self.demand * scale, capacity)

    def without(self, buses: Mask) -> "Dispatch":
        capacity = None if self.capacity is None else self.capacity * ~buses
        return Dispatch(self.generation * ~buses, self.demand * ~buses, capacity)

    def columns(self, count: int) -> Matrix:
        """Generation, demand and capacity, by bus, so many times side by side."""
        capacity = self.generation if self.capacity is None else self.capacity
        return np.array([self.generation, self.demand, capacity])[..., None].repeat(count, 2)


def follow_demand(generation: Matrix, demand: Matrix, islands: Indices) -> Dispatch:
    """Normal operation: generators move up or down together to cover the demand."""
    supplied = np.bincount(islands, generation) > 0
    return _scaled_to(np.bincount(islands, demand) * supplied, generation, demand, islands)


def shed(dispatch: Dispatch, islands: Indices) -> Dispatch:
    """Reserves make up what an island lacks, each by its headroom, if the dispatch has any.
    Then generation or demand, whichever is larger, is cut back evenly."""
    generation, demand = dispatch.generation, dispatch.demand
    if dispatch.capacity is not None:
        headroom = dispatch.headroom
        lack, room = np.bincount(islands, demand - generation), np.bincount(islands, headroom)
        generation = generation + headroom * (lack / room.clip(ROUNDING)).clip(0, 1)[islands]
    served = np.minimum(np.bincount(islands, generation), np.bincount(islands, demand)).clip(0)
    return replace(_scaled_to(served, generation, demand, islands), capacity=dispatch.capacity)


def _scaled_to(
    totals: NDArray[np.number], generation: Matrix, demand: Matrix, islands: Indices
) -> Dispatch:
    def scaled(power: Matrix) -> Matrix:
        present = np.bincount(islands, power)
        return np.asarray(power * (totals / np.where(present > 0, present, 1))[islands])

    return Dispatch(scaled(generation), scaled(demand))
