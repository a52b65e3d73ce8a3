"""The grid as it stands, which is all that a margin is worked out from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from launcher.grid.balance import ROUNDING, Dispatch, shed
from launcher.grid.case import Mask, Matrix
from launcher.grid.contingencies import GROUP, ContingencyList, UsersList
from launcher.grid.flow import Grid
from launcher.grid.outages import BusBranchModel, DcPowerFlow

_ROOM_OF_A_GUESS = 1.25  # times the flow
# Whatever MVAr a line carries, this share of its limit is left for MW.
_LEAST_ROOM = 0.2
# Lines show only what a bus sends out, so its plant may be covering this much more of its demand.
_HIDDEN_DEMAND = 0.25


@dataclass(frozen=True)
class Situation:
    switched: DcPowerFlow
    dispatch: Dispatch
    flows: Matrix
    limits: Matrix
    area: Mask | None = None  # by bus: one's own, if that is not the whole grid
    mvar: Matrix | None = None  # by line: what takes up part of its limit, if that is in MVA
    is_metered: bool = True  # or else the flows are a DC model's, and the slack meets the losses
    listed: UsersList | None = None
    plant_meters: Mask | bool = False  # by bus

    @classmethod
    def of_case(cls, wiring: BusBranchModel) -> "Situation":
        grid = wiring.grid
        switched = DcPowerFlow(wiring, grid.all_lines())
        return cls(switched, grid.base, grid.base_flows, grid.limits, is_metered=False)

    @property
    def grid(self) -> Grid:
        return self.switched.wiring.grid

    @cached_property
    def contingencies(self) -> ContingencyList:
        now = self.switched.closed, self.with_reserves
        return ContingencyList(self.grid, *now, self.area, self.listed, self._hidden_mw)

    @cached_property
    def with_reserves(self) -> Dispatch:
        """Less those that may be in use unseen. The errors at several buses partly cancel."""
        found = self.grid.with_reserves(self.dispatch)
        headroom = found.headroom
        doubted = np.minimum(self._hidden_mw, headroom)
        most = np.linalg.norm(self._hidden_mw[headroom > 0])
        doubted *= min(float(most) / max(doubted.sum(), ROUNDING), 1)
        return replace(found, capacity=found.generation + headroom - doubted)

    @cached_property
    def emergency(self) -> Matrix:
        """By line, the loading at which it trips."""
        return self.grid.trip_limits(self.limits) / self.limits

    @cached_property
    def continuous_mw(self) -> Matrix:
        return self._left_beside_mvar(self.limits)

    @cached_property
    def emergency_mw(self) -> Matrix:
        return self._left_beside_mvar(self.limits * self.emergency)

    @property
    def demand_mw(self) -> float:
        """Of one's own area."""
        return float(self.with_reserves.demand[self.own_buses].sum())

    @property
    def own_buses(self) -> Mask:
        return np.ones(self.switched.wiring.size, bool) if self.area is None else self.area

    @property
    def own_lines(self) -> Mask:
        """With the tie lines."""
        return np.asarray(self.own_buses[self.grid.ends].any(axis=1))

    @cached_property
    def unwatched(self) -> Mask:
        """The lines whose limit is only assumed, if most lines have a rating to go by."""
        is_assumed = self.grid.unrated & np.isclose(self.limits, self.grid.limits, 1e-3)
        return np.asarray(is_assumed & (is_assumed.mean() < 0.5))

    def within(self, area: Mask, is_metered: Mask | bool = True) -> "Situation":
        """A neighbour's line whose flow is only guessed may trip, but is not overloaded now."""
        found = replace(self, area=area)
        carried = np.hypot(self.flows, 0 if self.mvar is None else self.mvar)
        least = _ROOM_OF_A_GUESS * carried * ~(found.own_lines | is_metered)
        return replace(found, limits=np.maximum(self.limits, least))

    def redispatched(self, changes: Matrix) -> "Situation":
        """`changes` is MW by bus of generation raised, and of demand cut: 0 in all, by island."""
        before = self.dispatch
        after = Dispatch(
            (before.generation + changes[0]).clip(0), (before.demand - changes[1]).clip(0)
        )
        moved = self.switched.flows(after) - self.switched.flows(before)
        return replace(self, dispatch=after, flows=self.flows + moved)

    def flows_after(self, outage: int) -> Matrix:
        """In DC, once the reserves have made up for it."""
        before, wiring = self.switched, self.switched.wiring
        if outage < len(self.flows):
            shares, elsewhere = before.outage_factors(np.array([outage]))
            if np.isfinite(elsewhere[0]):
                return np.asarray(self.flows + shares[:, 0] * self.flows[outage])
        closed, dispatch = self.contingencies.after(outage)
        # Once each side balances, a line that was the only way carries nothing, even if closed.
        after = DcPowerFlow(wiring, closed) if self.contingencies[outage].kind == GROUP else before
        moved = after.flows(shed(dispatch, wiring.islands(closed))) - before.flows(self.dispatch)
        return np.asarray((self.flows + moved) * closed)

    @cached_property
    def _hidden_mw(self) -> Matrix:
        is_inferred = np.logical_not(self.plant_meters) & self.is_metered
        return np.asarray(_HIDDEN_DEMAND * self.dispatch.demand * is_inferred)

    def _left_beside_mvar(self, limits: Matrix) -> Matrix:
        if self.mvar is None:
            return limits
        return np.asarray(np.sqrt((limits**2 - self.mvar**2).clip((_LEAST_ROOM * limits) ** 2)))
