"""A second look at a few outages, on AC flows. It can only lower a margin."""

import numpy as np

from launcher.grid.balance import ROUNDING, Dispatch, shed
from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.newton import Newton, Voltages
from launcher.lookahead.margin import Margin, Outage, Threats
from launcher.lookahead.situation import Situation

# A running grid has no such voltage, in p.u., so a model that gives it lacks reactive data.
_IMPLAUSIBLE = 0.8
_NEARLY_FULL = 0.92
_FIRST_STEP, _PRECISION, _LOWEST_SCALE = 1.02, 1.01, 0.1
# Outages that lower a voltage by this share, and at most so many, are looked at.
_NOTABLE_DIP, _DIPS = 0.03, 6
# Of those that load another line most: so many, or as many as make up that many lines in all.
_STRAINING, _THOROUGH_LINES = 6, 40_000


class AcCheck:
    """Only an island's largest part is followed. What splits off is taken to hold, as in DC."""

    def __init__(self, newton: Newton, situation: Situation, blackout: float) -> None:
        self._newton, self._situation, self._blackout = newton, situation, blackout
        self._islands: dict[bytes, Indices] = {}  # the same lines trip at many scales
        switched, grid = situation.switched, situation.switched.wiring.grid
        # A limit under the line's rating is one on MW, and an unrated line has no other kind.
        self._ratings = np.where(grid.unrated, np.inf, np.maximum(grid.limits, situation.limits))
        start = Voltages(switched.angles(situation.dispatch), np.ones(switched.wiring.size))
        island, dispatch = self._largest_island(switched.closed, situation.dispatch)
        self._base = base = newton.solve(switched.closed, island, dispatch, start)
        self.applies = base is not None and bool(base.sizes[island].min() > _IMPLAUSIBLE)
        self._offsets: Matrix = np.zeros(len(situation.flows))
        if base:
            flows = newton.model.flows(base.phasors, switched.closed)
            # As in DC, the model only says how the metered flows change.
            self._offsets = situation.flows - (flows[0] - flows[1]).real / 2

    def after(self, redispatched: Situation) -> "AcCheck":
        """Its flows move as they do in AC, from the same meters."""
        check = AcCheck(self._newton, redispatched, self._blackout)
        check._offsets, check.applies = self._offsets, check.applies and self.applies
        return check

    def suspects(self, threats: Threats, thorough: bool = False) -> list[int]:
        """Those of the DC model, and those that pull a voltage down most."""
        if not (self.applies and self._base):
            return []
        closed = self._situation.switched.closed
        dips = self._newton.dips(
            closed, *self._largest_island(closed, self._situation.dispatch), self._base
        )
        dips[threats.splits | ~self._situation.own_lines] = 0
        straining = max(_STRAINING, thorough * _THOROUGH_LINES // len(closed))
        deepest = np.argsort(-dips)[: min(_DIPS, (dips > _NOTABLE_DIP).sum())]
        return list(dict.fromkeys([*threats.suspects(straining), *deepest.tolist()]))

    def lowered(self, margin: Margin, threats: Threats) -> Margin:
        scale, culprit, fatal_now = 1 + margin.share, None, []
        for line in self.suspects(threats) if scale > _LOWEST_SCALE else ():
            if margin.share > 0 and (outage := self.fatal(line, 1.0)):
                fatal_now.append(outage)
                scale = min(scale, 1 - ROUNDING)
            if outage := self.fatal(line, scale):
                scale, culprit = self._first_fatal(outage, scale, 0 if scale < 1 else 1)
        if scale >= 1:
            return Margin(scale - 1, margin.worst, culprit or margin.nearest)
        others = [x for x in margin.worst if all(x.line != each.line for each in fatal_now)]
        return Margin(scale - 1, sorted(fatal_now + others, key=lambda x: -x.lost_mw), None)

    def nearly_full(self) -> list[int]:
        """With no outage."""
        closed = self._situation.switched.closed
        island = self._largest_island(closed, self._situation.dispatch)[0]
        if not (self.applies and self._base):
            return []
        return self._overloaded(self._base, closed, island, 1.0, _NEARLY_FULL)

    def fatal(self, line: int, scale: float) -> Outage | None:
        """Its cascade with all flows times `scale`, if that ends in a blackout."""
        if not (self.applies and self._base):
            return None
        situation, trips, voltages = self._situation, list[int](), self._base
        closed, demand = situation.switched.closed.copy(), situation.demand_mw * scale
        closed[line] = False
        dispatch = Dispatch(
            situation.dispatch.generation * scale, situation.dispatch.demand * scale
        )
        voltages = voltages._replace(angles=voltages.angles * scale)
        while True:
            island, dispatch = self._largest_island(closed, dispatch)
            if (lost := float(demand - dispatch.demand.sum())) > self._blackout * demand:
                return Outage(line, lost, trips)
            if (found := self._newton.solve(closed, island, dispatch, voltages)) is None:
                lost += float(dispatch.demand[island].sum())
                return Outage(line, lost, trips, True) if lost > self._blackout * demand else None
            voltages, tripping = found, self._overloaded(found, closed, island, scale)
            if not tripping:
                return None
            trips += tripping
            closed[tripping] = False

    def _first_fatal(self, outage: Outage, high: float, low: float) -> tuple[float, Outage]:
        """Steps down ever faster, since it is mostly near, and then halves the gap."""
        step, low = _FIRST_STEP, max(low, _LOWEST_SCALE)
        while high > low * _PRECISION:
            scale = max(high / step, (low * high) ** 0.5)
            if found := self.fatal(outage.line, scale):
                high, outage, step = scale, found, min(step**3, 1 / _LOWEST_SCALE)
            else:
                low = scale
        return high, outage

    def _largest_island(self, closed: Mask, dispatch: Dispatch) -> tuple[Mask, Dispatch]:
        if (islands := self._islands.get(key := closed.tobytes())) is None:
            islands = self._islands[key] = self._situation.switched.wiring.islands(closed)
        dispatch = shed(dispatch, islands)
        return islands == np.bincount(islands, dispatch.demand).argmax(), dispatch

    def _overloaded(
        self, found: Voltages, closed: Mask, island: Mask, scale: float, full: float = 1.0
    ) -> list[int]:
        situation = self._situation
        flows = self._newton.model.flows(found.phasors, closed)
        mw = abs((flows[0] - flows[1]).real / 2 + self._offsets * scale)
        mva = np.hypot(mw, abs(flows.imag).max(axis=0))
        is_over = (mw > situation.continuous_mw) | (mva > full * self._ratings)
        lines = (is_over & closed & island[situation.switched.wiring.grid.ends[:, 0]]).nonzero()[0]
        return [*map(int, lines[np.argsort(-situation.limits[lines], kind="stable")])]
