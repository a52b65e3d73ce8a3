"""The linear programme behind relief: move little, and keep lines within limits after outages."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import bmat, identity

from launcher.grid.case import Indices, Matrix
from launcher.grid.contingencies import GENERATOR
from launcher.grid.flow import RUNNING
from launcher.lookahead.sensitivities import Rebalancing, Rerouting, Sensitivity, sensitivity_of
from launcher.lookahead.situation import Situation

# Advice aims this far beyond what is asked for, since the model and the meters are both off.
CUSHION = 1.12
# The cushion and an outage's weight, where a violation is to be cleared.
_CLEARING = 1.03, 10.0
DECIMALS = 1
# Of what the blackout would take. The cure must cost clearly less.
MOST_CUT, _SHORT_OF_ROUNDING = 0.75, 0.98
INTACT = -1
_SOLVES = 6
_LIMITS_PER_OUTAGE, _LIMITS_PER_SOLVE = 4, 40
# In MW moved, for each MW over a limit. A pocket of load may be past helping, and yet not fatal.
_COST_OF_EXCESS = 30
_COST_OF_CUTS, _MOST_CUT_AT_A_BUS = 4, 0.5
_WEIGHT_OF_INTACT, _WEIGHT_OF_CUSHION = 100.0, 0.3
# An outage that is still fatal weighs so much more each time.
_INSISTING = 2.0
# Plant stays well clear of the output under which it gives no reserve.
_LEAST_OUTPUT = 2 * RUNNING
_SPARE_RESERVE = 1.03
# An answer has settled once it moves by this share of itself.
_SETTLED = 0.05
_SLIGHT = 0.002  # of a slope. Without those, the programme is sparser.

Limit = tuple[int, int]  # an outage, or INTACT, and the line that must hold after it


def room_of(situation: Situation, may_cut: bool) -> tuple[Matrix, Matrix]:
    """The lowest and the highest of each change."""
    switched, (generation, demand) = (
        situation.switched,
        (situation.dispatch.generation, situation.dispatch.demand),
    )
    grid, is_linked = switched.wiring.grid, np.bincount(switched.islands)[switched.islands] > 1
    is_linked &= situation.own_buses
    is_plant = (grid.capacity > 0) & is_linked
    cuts = _MOST_CUT_AT_A_BUS * demand * (is_linked & (grid.demand > 0)) * may_cut
    rises = (grid.capacity - generation).clip(0) * is_plant
    falls = (generation - _LEAST_OUTPUT * grid.capacity * ~grid.operating.is_infeed).clip(0)
    return np.array([-falls * is_plant, 0 * cuts]), np.array([rises, cuts])


class Programme:
    """A limit enters it once it is seen to be broken. Flows may yet grow by `scale`.

    After an outage, lines are to keep their emergency ratings. One that `clears` violations has
    them keep their continuous ones, and aims nearer to those.
    """

    def __init__(
        self,
        situation: Situation,
        blackout: float,
        scale: float,
        may_cut: bool,
        clears: bool = False,
        at_stake: float = 0.0,
    ) -> None:
        """`at_stake` is the share of demand that the worst outage takes, if that is known."""
        self._situation, self._switched = situation, situation.switched
        self._limits = (situation.continuous_mw if clears else situation.emergency_mw) / scale
        self._mva = situation.limits * (1 if clears else situation.emergency) / scale
        self._cushion, self._first_weight = _CLEARING if clears else (CUSHION, 1.0)
        self._watched = situation.own_lines & ~situation.unwatched if clears else True
        self._scale, self._may_cut = scale, may_cut
        self._most_lost_mw, self._least_cut = blackout * situation.demand_mw, 0.0
        self._most_cut = (
            _SHORT_OF_ROUNDING * MOST_CUT * max(blackout, at_stake) * situation.demand_mw
        )
        lowest, highest = room_of(situation, may_cut)
        self._changes, self._last = 0 * lowest, situation  # the last answer, and the grid with it
        room = np.array([highest, -lowest])
        falls, self._is_cut, self._buses = (room > 0).nonzero()
        self._room, self._signs = room[room > 0], 1 - 2 * falls  # of each lever
        self._effects: dict[int, Sensitivity] = {INTACT: Rerouting(self._switched)}
        self._weights = {INTACT: _WEIGHT_OF_INTACT}
        self._caps: dict[Limit, float] = {}  # of each that has entered

    def guards(self, outage: int) -> bool:
        return outage in self._effects

    def guard(self, outage: int) -> None:
        """No line is to be overloaded after it."""
        if self.guards(outage):
            self._weights[outage] *= _INSISTING
            return
        self._weights[outage] = self._first_weight
        self._effects[outage] = effect = sensitivity_of(self._last, outage)
        if outage < len(self._limits) and isinstance(effect, Rebalancing):
            self._cap((INTACT, outage), self._most_lost_mw / CUSHION)
        elif self._may_cut and self._situation.contingencies[outage].kind == GENERATOR:
            self._least_cut = max(self._least_cut, self._lack_of_reserve(outage))

    def source_of(self, outage: int) -> Limit:
        """The flow to lower if no one line is its victim: its own, or where most of it goes."""
        if outage < len(self._limits):
            return INTACT, outage
        flows = self._last.flows
        return outage, int((abs(self._effects[outage].after(flows)) - abs(flows)).argmax())

    def ease(self, limit: Limit, flows: Matrix, share: float) -> None:
        """For what no limit describes: the line is to carry that share of what it does now."""
        self._cap(limit, share * abs(self._effects[limit[0]].after(flows)[limit[1]]))

    def relieve(self, limit: Limit, flows: Matrix, loading: float) -> None:
        """In AC, the line carries that share of what it may. Its MVAr will stay as they are."""
        mw = abs(self._effects[limit[0]].after(flows)[limit[1]])
        excess = (loading**2 - self._cushion**-2) * self._mva[limit[1]] ** 2
        self._cap(limit, max(mw**2 - excess, mw**2 / 4) ** 0.5)

    def solve(self, changes: Matrix) -> Matrix | None:
        """From the last answer."""
        self._move_to(changes)
        has_settled = False
        for _ in range(_SOLVES):
            if not (broken := [*self._broken()]) and has_settled:
                break
            self._caps |= dict.fromkeys(broken, np.inf)
            if (found := self._optimum()) is None:
                return None
            is_linear = not any(isinstance(x, Rebalancing) for x in self._effects.values())
            has_settled = is_linear or abs(found - changes).sum() <= _SETTLED * abs(found).sum()
            self._move_to(changes := found)
        return changes

    def _move_to(self, changes: Matrix) -> None:
        if not np.array_equal(changes, self._changes):
            self._changes, self._last = changes, self._situation.redispatched(changes)
            for effect in self._effects.values():
                if isinstance(effect, Rebalancing):
                    effect.linearise(self._last)

    def _cap(self, limit: Limit, mw: float) -> None:
        self._caps[limit] = min(mw, self._caps.get(limit, np.inf))

    def _lack_of_reserve(self, outage: int) -> float:
        """The MW to cut, so that what is shed after a plant's loss stays short of a blackout."""
        listed, islands = self._situation.contingencies, self._switched.islands
        left, within = listed.after(outage)[1], islands == islands[listed[outage].plants[0]]
        capacity, demand = (left.generation + left.headroom) @ within, left.demand @ within
        shed = self._most_lost_mw / max(
            left.demand @ (within & listed.own_buses), self._most_lost_mw, 1
        )
        served = (1 - shed) * self._scale * _SPARE_RESERVE
        return float(demand - capacity / served) if served else 0.0

    def _broken(self) -> Iterator[Limit]:
        for outage, effect in self._effects.items():
            excess = abs(effect.after(self._last.flows)) / self._aims(outage) * self._watched
            lines: Indices = np.argsort(-excess)[: (excess > 1.001).sum()]
            new = [(outage, x) for x in lines.tolist() if (outage, x) not in self._caps]
            yield from new[: _LIMITS_PER_SOLVE if outage == INTACT else _LIMITS_PER_OUTAGE]

    def _aims(self, outage: int) -> Matrix:
        continuous = self._situation.continuous_mw if outage == INTACT else np.inf
        return np.asarray(np.minimum(self._limits, continuous) / self._cushion)

    def _bounds(self, limit: Limit) -> tuple[float, float, float, float]:
        """The flow that is aimed at, the most that will do, and the weight of a MW over each."""
        outage, line = limit
        most, weight = self._limits[line], self._weights[outage]
        aim, cushions = self._aims(outage)[line], _WEIGHT_OF_CUSHION * weight
        if outage == INTACT:  # one that is past the cushion need not come down, but must not rise
            most, cushions = self._situation.continuous_mw[line], self._first_weight
            aim = max(aim, min(abs(self._situation.flows[line]), most))
        return min(aim, self._caps.get(limit, aim)), most, cushions, weight

    def _optimum(self) -> Matrix | None:
        if not ((self._caps or self._least_cut > 0) and len(self._buses)):
            return None
        limits = [*self._caps] or [(INTACT, 0)]
        after = {x: effect.after(self._last.flows) for x, effect in self._effects.items()}
        slopes = np.array([self._effects[x].slopes(line) for x, line in limits])
        slopes[abs(slopes) < _SLIGHT] = 0
        now = [after[x][line] for x, line in limits] - (slopes * self._changes).sum(axis=(1, 2))
        aim, most, *weights = np.array(list(map(self._bounds, limits))).T
        buses, islands, count = self._buses, self._switched.islands, len(now)
        # The variables are each lever's move, and the parts of each flow: either way within the
        # cushion, either way beyond it, and the rest.
        each = identity(count)
        members = self._signs * (islands[buses] == np.unique(islands[buses])[:, None])
        flows = [self._signs * slopes[:, self._is_cut, buses], -each, each, -each, each, -each]
        excess = _COST_OF_EXCESS * np.repeat(weights, 2, axis=0).ravel()
        lower = np.concatenate([np.zeros(len(self._room) + 4 * count), -aim])
        upper = np.concatenate(
            [self._room, most - aim, most - aim, np.full(2 * count, np.inf), aim]
        )
        cuts = np.concatenate([self._is_cut, np.zeros(len(lower) - len(buses))])
        found = linprog(
            np.concatenate([np.where(self._is_cut, _COST_OF_CUTS, 1), excess, np.zeros(count)]),
            A_ub=[cuts, -cuts],
            b_ub=[self._most_cut, -min(self._least_cut, self._most_cut)],
            A_eq=bmat([flows, [members, *[None] * 5]]),
            b_eq=np.concatenate([-now, np.zeros(len(members))]),
            bounds=np.column_stack([lower, upper]),
            options={"presolve": False},  # it takes longer than it saves
        )
        if not found.success:
            return None
        changes = np.zeros((2, len(islands)))
        np.add.at(changes, (self._is_cut, buses), self._signs * found.x[: len(buses)])
        return _rounded(changes, islands)


def _rounded(changes: Matrix, islands: Indices) -> Matrix:
    """Each island's largest move of generation takes up what rounding leaves over."""
    changes = changes.round(DECIMALS)
    for island in np.unique(islands[changes.any(axis=0)]):
        within = changes * (islands == island)
        changes[0, abs(within[0]).argmax()] -= within.sum()
    return changes.round(DECIMALS)
