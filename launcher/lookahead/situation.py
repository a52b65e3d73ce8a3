"""The grid as it stands, which is all that a margin is worked out from."""

from dataclasses import dataclass

from launcher.grid.balance import Dispatch
from launcher.grid.case import Matrix
from launcher.grid.outages import BusBranchModel, DcPowerFlow


@dataclass(frozen=True)
class Situation:
    switched: DcPowerFlow
    dispatch: Dispatch
    flows: Matrix
    limits: Matrix

    @classmethod
    def of_case(cls, wiring: BusBranchModel) -> "Situation":
        grid = wiring.grid
        switched = DcPowerFlow(wiring, grid.all_lines())
        return cls(switched, grid.base, grid.base_flows, grid.limits)

    @property
    def demand_mw(self) -> float:
        return float(self.dispatch.demand.sum())

    def redispatched(self, changes: Matrix) -> "Situation":
        """`changes` is MW by bus of generation raised, and of demand cut: 0 in all, by island."""
        before = self.dispatch
        after = Dispatch(
            (before.generation + changes[0]).clip(0), (before.demand - changes[1]).clip(0)
        )
        moved = self.switched.flows(after) - self.switched.flows(before)
        return Situation(self.switched, after, self.flows + moved, self.limits)
