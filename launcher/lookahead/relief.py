"""The least redispatch that makes the fatal outages harmless, by linear programme."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import linprog

from launcher.grid.cascade import ROUNDING
from launcher.grid.case import Matrix
from launcher.grid.elimination import Indices
from launcher.lookahead.ac_check import AcCheck
from launcher.lookahead.margin import Threats
from launcher.lookahead.situation import Situation

# Advice aims this far beyond what is asked for, since the model and the meters are both off.
_CUSHION = 1.1
_ROUNDS, _SOLVES_PER_ROUND = 8, 6
_OUTAGES_PER_ROUND, _LIMITS_PER_OUTAGE, _LIMITS_PER_SOLVE = 16, 4, 40
# No line's limit describes a split or a collapse, so that outage's own flow is cut to this share.
_CUT = 0.8
# In MW moved, for each MW over a limit. A pocket of load may be past helping, and yet not fatal.
_COST_OF_EXCESS = 30
_INTACT = -1
_DECIMALS = 1

Limit = tuple[int, int]  # an outage, or _INTACT, and the line that must hold after it


class Relief:
    """Only generators move. `scale` is the growth of all flows that the grid is then to bear."""

    def __init__(
        self,
        situation: Situation,
        blackout: float,
        scale: float,
        ac_check: Callable[[Situation], AcCheck],
    ) -> None:
        self._situation, self._blackout, self._scale = situation, blackout, scale
        self._ac_check = ac_check
        self._worst_now = Threats(situation, blackout).losses().max()

    def find(self) -> Matrix | None:
        """MW by bus. Each answer has been run through the cascades."""
        aim, programme = self._scale * _CUSHION, _Programme(self._situation, self._scale * _CUSHION)
        changes, tried = np.zeros(self._situation.switched.wiring.size), list[Matrix]()
        for _ in range(_ROUNDS):
            after = self._situation.redispatched(changes)
            overloading, collapsing = self._fatal(after, (aim, self._scale))
            if not (overloading or collapsing):
                break
            programme.guard(overloading, collapsing, after.flows)
            if (found := programme.solve()) is None:
                break
            tried.append(changes := found)
        return next((each for each in reversed(tried) if self.holds(each)), None)

    def holds(self, changes: Matrix) -> bool:
        """It can be done, overloads no line, leaves no outage fatal, and makes the worst no worse."""
        before, after = self._situation, self._situation.redispatched(changes)
        lowest, highest = _room(before)
        slack = 10.0**-_DECIMALS * np.count_nonzero(changes)
        if (
            not changes.any()
            or (changes < lowest - slack).any()
            or (changes > highest + slack).any()
            or abs(np.bincount(before.switched.islands, changes)).max() > slack
            or (abs(after.flows) > np.maximum(after.limits, abs(before.flows)) + slack).any()
        ):
            return False
        worst = Threats(after, self._blackout).losses().max()
        is_no_worse = worst <= min(self._worst_now + ROUNDING, self._blackout)
        return bool(is_no_worse) and not any(self._fatal(after, (self._scale,)))

    def _fatal(self, after: Situation, scales: tuple[float, ...]) -> tuple[list[int], list[int]]:
        """In DC, and if none is there, in AC. At the first of the scales that has any."""
        threats = Threats(after, self._blackout)
        for scale in scales:
            if lines := threats.fatal_at(scale, _OUTAGES_PER_ROUND).tolist():
                return lines, []
        check = self._ac_check(after)
        return [], [line for line in threats.suspects() if check.fatal(line, scales[0])]


def _room(situation: Situation) -> tuple[Matrix, Matrix]:
    """How far each bus's generation can fall, and rise."""
    switched, generation = situation.switched, situation.dispatch.generation
    capacity = switched.wiring.grid.capacity
    is_plant = (capacity > 0) & (np.bincount(switched.islands)[switched.islands] > 1)
    return -generation * is_plant, (capacity - generation).clip(0) * is_plant


class _Programme:
    """A limit enters it once it is seen to be broken."""

    def __init__(self, situation: Situation, scale: float) -> None:
        self._situation, self._switched, self._scale = situation, situation.switched, scale
        lowest, highest = _room(situation)
        self._plants = (highest > lowest).nonzero()[0]
        self._room = np.concatenate([highest[self._plants], -lowest[self._plants]])
        self._shares = {_INTACT: np.zeros(len(situation.flows))}  # of each outage's flow, by line
        self._caps: dict[int, float] = {}
        self._rows: dict[Limit, tuple[Matrix, float, float]] = {}  # effects, MW now, and at most

    def guard(self, overloading: list[int], collapsing: list[int], flows: Matrix) -> None:
        lines = np.array(overloading + collapsing, np.intp)
        shares, elsewhere = self._switched.outage_factors(lines)
        for at, line in enumerate(lines.tolist()):
            splits = np.isinf(elsewhere[at])
            if splits or line in collapsing or line in self._shares:
                self._caps[line] = _CUT * abs(flows[line])
                self._rows.pop((_INTACT, line), None)
            if not splits:
                self._shares[line] = shares[:, at]
        self._add([*self._broken(flows)])

    def solve(self) -> Matrix | None:
        changes = None
        for _ in range(_SOLVES_PER_ROUND):
            if (changes := self._optimum()) is None:
                break
            if not (broken := [*self._broken(self._situation.redispatched(changes).flows)]):
                break
            self._add(broken)
        return changes

    def _most(self, outage: int) -> Matrix:
        limits = self._situation.limits
        if outage != _INTACT:
            return limits / self._scale
        # A line that is past the cushion already need not come down, but must not rise.
        most = np.maximum(limits / self._scale, np.minimum(abs(self._situation.flows), limits))
        most[list(self._caps)] = np.minimum(most[list(self._caps)], list(self._caps.values()))
        return most.clip(ROUNDING)

    def _broken(self, flows: Matrix) -> Iterator[Limit]:
        for outage, shares in self._shares.items():
            excess = abs(flows + shares * flows[outage]) / self._most(outage)
            lines: Indices = np.argsort(-excess)[: (excess > 1.001).sum()]
            new = [(outage, x) for x in lines.tolist() if (outage, x) not in self._rows]
            yield from new[: _LIMITS_PER_SOLVE if outage == _INTACT else _LIMITS_PER_OUTAGE]

    def _add(self, limits: list[Limit]) -> None:
        flows = self._situation.flows
        for outage, line in limits:
            share = self._shares[outage][line]
            factors = self._switched.shift_factors(np.array([line, outage]))[:, self._plants]
            now, most = flows[line] + share * flows[outage], self._most(outage)[line]
            self._rows[outage, line] = factors[0] + share * factors[1], now, most

    def _optimum(self) -> Matrix | None:
        if not (self._rows and len(self._plants)):
            return None
        effects, now, most = (np.array(each) for each in zip(*self._rows.values(), strict=True))
        plants, islands, count = self._plants, self._switched.islands, len(now)
        # The variables are each plant's rise, its fall, each limit's excess either way, and the
        # part of its flow that is within the limit.
        each = np.identity(count)
        flows = np.hstack([effects, -effects, -each, each, -each])
        members = islands[plants] == np.unique(islands[plants])[:, None]
        balance = np.hstack([members, -1.0 * members, np.zeros((len(members), 3 * count))])
        # The intact grid's own limits come first.
        is_hard = [outage == _INTACT and line not in self._caps for outage, line in self._rows]
        excess = _COST_OF_EXCESS * np.where(is_hard, 10, 1)
        costs = np.concatenate([np.ones(len(self._room)), excess, excess, np.zeros(count)])
        lower = np.concatenate([np.zeros(len(self._room) + 2 * count), -most])
        upper = np.concatenate([self._room, np.full(2 * count, np.inf), most])
        found = linprog(
            costs,
            A_eq=np.vstack([flows, balance]),
            b_eq=np.concatenate([-now, np.zeros(len(members))]),
            bounds=np.column_stack([lower, upper]),
        )
        if not found.success:
            return None
        changes = np.zeros(len(islands))
        changes[plants] = found.x[: len(plants)] - found.x[len(plants) : 2 * len(plants)]
        return _rounded(changes, islands)


def _rounded(changes: Matrix, islands: Indices) -> Matrix:
    """Each island's largest move takes up what rounding leaves over."""
    changes = changes.round(_DECIMALS)
    for island in np.unique(islands[changes != 0]):
        within = changes * (islands == island)
        changes[abs(within).argmax()] -= within.sum()
    return changes.round(_DECIMALS)
