"""The grid as it stands, which is all that a margin is worked out from."""

from dataclasses import dataclass, replace

import numpy as np

from launcher.grid.balance import Dispatch
from launcher.grid.case import Mask, Matrix
from launcher.grid.outages import BusBranchModel, DcPowerFlow

_ROOM_OF_A_GUESS = 1.25  # times the flow


@dataclass(frozen=True)
class Situation:
    switched: DcPowerFlow
    dispatch: Dispatch
    flows: Matrix
    limits: Matrix
    area: Mask | None = None  # by bus: one's own, if that is not the whole grid

    @classmethod
    def of_case(cls, wiring: BusBranchModel) -> "Situation":
        grid = wiring.grid
        switched = DcPowerFlow(wiring, grid.all_lines())
        return cls(switched, grid.base, grid.base_flows, grid.limits)

    @property
    def demand_mw(self) -> float:
        return float(self.dispatch.demand.sum())

    @property
    def own_buses(self) -> Mask:
        return np.ones(self.switched.wiring.size, bool) if self.area is None else self.area

    @property
    def own_lines(self) -> Mask:
        """With the tie lines."""
        return np.asarray(self.own_buses[self.switched.wiring.grid.ends].any(axis=1))

    @property
    def own_demand_mw(self) -> float:
        return float(self.dispatch.demand[self.own_buses].sum())

    def within(self, area: Mask, is_metered: Mask | bool = True) -> "Situation":
        """A neighbour's line whose flow is only guessed may trip, but is not overloaded now."""
        found = replace(self, area=area)
        least = _ROOM_OF_A_GUESS * abs(self.flows) * ~(found.own_lines | is_metered)
        return replace(found, limits=np.maximum(self.limits, least))

    def redispatched(self, changes: Matrix) -> "Situation":
        """`changes` is MW by bus of generation raised, and of demand cut: 0 in all, by island."""
        before = self.dispatch
        after = Dispatch(
            (before.generation + changes[0]).clip(0), (before.demand - changes[1]).clip(0)
        )
        moved = self.switched.flows(after) - self.switched.flows(before)
        return replace(self, dispatch=after, flows=self.flows + moved)
