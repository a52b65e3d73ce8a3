"""The linear programme behind relief: move little, and keep lines within limits after outages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import bmat, identity

from launcher.grid.case import Indices, Matrix
from launcher.grid.contingencies import GENERATOR
from launcher.lookahead.situation import Situation

# Advice aims this far beyond what is asked for, since the model and the meters are both off.
CUSHION = 1.12
# The cushion and an outage's weight, where a violation is to be cleared.
_CLEARING = 1.03, 10.0
DECIMALS = 1
# Of what a blackout would take. The cure must cost clearly less.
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
    return np.array([-generation * is_plant, 0 * cuts]), np.array([rises, cuts])


class _Effect(NamedTuple):
    """An outage adds `shares` times what it takes away: a line's flow, a plant's output, or 1."""

    shares: Matrix  # by line
    line: int | None = None
    plant: int | None = None
    rest: Matrix | float = 0.0  # by line: what that missed at the last answer, as reserves shift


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
    ) -> None:
        self._situation, self._switched = situation, situation.switched
        self._limits = (situation.continuous_mw if clears else situation.emergency_mw) / scale
        self._mva = situation.limits * (1 if clears else situation.emergency) / scale
        self._cushion, self._first_weight = _CLEARING if clears else (CUSHION, 1.0)
        self._watched = situation.own_lines & ~situation.unwatched if clears else True
        self._most_lost_mw = blackout * situation.demand_mw
        lowest, highest = room_of(situation, may_cut)
        self._changes = 0 * lowest  # the last answer
        self._levers = self._is_cut, self._buses = (highest > lowest).nonzero()
        self._room = np.concatenate([highest[self._levers], -lowest[self._levers]])
        self._effects = {INTACT: _Effect(np.zeros(len(situation.flows)))}
        self._weights = {INTACT: _WEIGHT_OF_INTACT}
        self._caps: dict[Limit, float] = {}
        self._rows: dict[Limit, Matrix] = {}  # each lever's effect
        self._by_flow: list[int] = []  # the outages that no distribution factor describes

    def guards(self, outage: int) -> bool:
        return outage in self._effects

    def guard(self, outage: int) -> None:
        """No line is to be overloaded after it."""
        if self.guards(outage):
            self._weights[outage] *= _INSISTING
            return
        self._weights[outage] = self._first_weight
        if outage < len(self._limits):
            shares, elsewhere = self._switched.outage_factors(np.array([outage]))
            if np.isfinite(elsewhere[0]):
                self._effects[outage] = _Effect(shares[:, 0], outage)
                return
        self._effects[outage] = effect = self._effect_by_flow(outage)
        self._by_flow.append(outage)
        self._correct(outage, self._situation.redispatched(self._changes))
        if effect.line is not None:
            self._cap((INTACT, outage), self._most_lost_mw / CUSHION)

    def source_of(self, outage: int) -> Limit:
        """The flow to lower if no one line is its victim: its own, or where most of it goes."""
        if outage < len(self._limits):
            return INTACT, outage
        after = abs(self._after(outage, self._situation.flows)) - abs(self._situation.flows)
        return outage, int(after.argmax())

    def ease(self, limit: Limit, flows: Matrix, share: float) -> None:
        """For what no limit describes: the line is to carry that share of what it does now."""
        self._cap(limit, share * abs(self._after(limit[0], flows)[limit[1]]))

    def relieve(self, limit: Limit, flows: Matrix, loading: float) -> None:
        """In AC, the line carries that share of what it may. Its MVAr will stay as they are."""
        mw = abs(self._after(limit[0], flows)[limit[1]])
        excess = (loading**2 - self._cushion**-2) * self._mva[limit[1]] ** 2
        self._cap(limit, max(mw**2 - excess, mw**2 / 4) ** 0.5)

    def solve(self, changes: Matrix) -> Matrix | None:
        """From the last answer."""
        for attempt in range(_SOLVES):
            broken = [*self._broken(self._situation.redispatched(changes).flows)]
            if attempt and not broken:
                break
            for limit in broken:
                self._add(limit)
            if (found := self._optimum()) is None:
                return None
            changes = self._changes = found
            after = self._situation.redispatched(changes)
            for outage in self._by_flow:
                self._correct(outage, after)
        return changes

    def _correct(self, outage: int, after: Situation) -> None:
        missed = after.flows_after(outage) - self._after(outage, after.flows)
        self._effects[outage] = self._effects[outage]._replace(
            rest=self._effects[outage].rest + missed
        )

    def _cap(self, limit: Limit, mw: float) -> None:
        self._caps[limit] = min(mw, self._caps.get(limit, np.inf))
        self._add(limit)

    def _effect_by_flow(self, outage: int) -> _Effect:
        """Of an outage that leaves something to make up, or that takes several lines."""
        situation, listed = self._situation, self._situation.contingencies
        moved = situation.flows_after(outage) - situation.flows
        if outage < len(moved):
            return _Effect(moved / (situation.flows[outage] or 1), outage)
        group, output = listed[outage], situation.dispatch.generation
        if group.kind == GENERATOR and output[bus := group.plants[0]] > 0:
            is_whole = listed.after(outage)[1].generation[bus] == 0
            return _Effect(moved / output[bus], plant=bus) if is_whole else _Effect(moved)
        return _Effect(moved)

    def _after(self, outage: int, flows: Matrix, is_moved: bool = True) -> Matrix:
        shares, line, plant, rest = self._effects[outage]
        if plant is not None:
            shares = (
                shares * (self._situation.dispatch.generation + is_moved * self._changes[0])[plant]
            )
        return flows + rest + (shares if line is None else shares * flows[line])

    def _broken(self, flows: Matrix) -> Iterator[Limit]:
        for outage in self._effects:
            excess = abs(self._after(outage, flows)) / self._aims(outage) * self._watched
            lines: Indices = np.argsort(-excess)[: (excess > 1.001).sum()]
            new = [(outage, x) for x in lines.tolist() if (outage, x) not in self._rows]
            yield from new[: _LIMITS_PER_SOLVE if outage == INTACT else _LIMITS_PER_OUTAGE]

    def _aims(self, outage: int) -> Matrix:
        continuous = self._situation.continuous_mw if outage == INTACT else np.inf
        return np.asarray(np.minimum(self._limits, continuous) / self._cushion)

    def _add(self, limit: Limit) -> None:
        outage, line = limit
        shares, lost, plant, _ = self._effects[outage]
        own, of_lost = self._switched.shift_factors(np.array([line, lost or 0]))[:, self._buses]
        if lost is None:
            of_lost = 1.0 * (self._buses == plant) * (self._is_cut == 0)
        self._rows[limit] = own + shares[line] * of_lost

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
        if not (self._rows and len(self._buses)):
            return None
        unmoved = {x: self._after(x, self._situation.flows, is_moved=False) for x in self._effects}
        now = np.array([unmoved[outage][line] for outage, line in self._rows])
        effects = np.array([*self._rows.values()])
        aim, most, *weights = np.array(list(map(self._bounds, self._rows))).T
        buses, islands, count = self._buses, self._switched.islands, len(now)
        # The variables are each lever's rise and its fall, and the parts of each flow: either way
        # within the cushion, either way beyond it, and the rest.
        each = identity(count)
        members = 1.0 * (islands[buses] == np.unique(islands[buses])[:, None])
        flows = [effects, -effects, -each, each, -each, each, -each]
        excess = _COST_OF_EXCESS * np.repeat(weights, 2, axis=0).ravel()
        lower = np.concatenate([np.zeros(len(self._room) + 4 * count), -aim])
        upper = np.concatenate(
            [self._room, most - aim, most - aim, np.full(2 * count, np.inf), aim]
        )
        found = linprog(
            np.concatenate(
                [np.tile(np.where(self._is_cut, _COST_OF_CUTS, 1), 2), excess, np.zeros(count)]
            ),
            A_ub=[np.concatenate([self._is_cut, np.zeros(len(lower) - len(buses))])],
            b_ub=[_SHORT_OF_ROUNDING * MOST_CUT * self._most_lost_mw],
            A_eq=bmat([flows, [members, -members, *[None] * 5]]),
            b_eq=np.concatenate([-now, np.zeros(len(members))]),
            bounds=np.column_stack([lower, upper]),
        )
        if not found.success:
            return None
        changes = np.zeros((2, len(islands)))
        changes[self._levers] = found.x[: len(buses)] - found.x[len(buses) : 2 * len(buses)]
        return _rounded(changes, islands)


def _rounded(changes: Matrix, islands: Indices) -> Matrix:
    """Each island's largest move of generation takes up what rounding leaves over."""
    changes = changes.round(DECIMALS)
    for island in np.unique(islands[changes.any(axis=0)]):
        within = changes * (islands == island)
        changes[0, abs(within[0]).argmax()] -= within.sum()
    return changes.round(DECIMALS)
