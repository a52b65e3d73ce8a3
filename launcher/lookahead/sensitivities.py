"""How the flows after an outage change with generation and demand, in DC."""

from typing import Protocol

import numpy as np

from launcher.grid.balance import ROUNDING
from launcher.grid.case import Matrix
from launcher.grid.contingencies import GROUP
from launcher.grid.outages import DcPowerFlow
from launcher.lookahead.situation import Situation


class Sensitivity(Protocol):
    def after(self, flows: Matrix) -> Matrix:
        """From the flows before it."""

    def slopes(self, line: int) -> Matrix:
        """MW on that line for each MW of generation raised, and of demand cut, by bus."""


class Rerouting:
    """Of a line that is not the only way, or of nothing: no injection changes."""

    def __init__(self, switched: DcPowerFlow, lost: int = 0, shares: Matrix | None = None) -> None:
        self._switched, self._lost = switched, lost
        self._shares = np.zeros(len(switched.closed)) if shares is None else shares
        self._slopes: dict[int, Matrix] = {}

    def after(self, flows: Matrix) -> Matrix:
        return np.asarray(flows + self._shares * flows[self._lost])

    def slopes(self, line: int) -> Matrix:
        if line not in self._slopes:
            own, of_lost = self._switched.shift_factors(np.array([line, self._lost]))
            self._slopes[line] = np.tile(own + self._shares[line] * of_lost, (2, 1))
        return self._slopes[line]


class Rebalancing:
    """Of an outage that leaves something to make up, or that takes several lines.

    Plant that is raised has less in reserve, so this holds only near one dispatch.
    """

    def __init__(self, situation: Situation, outage: int) -> None:
        self._outage, self._factors = outage, dict[int, Matrix]()
        closed, switched = situation.contingencies.after(outage)[0], situation.switched
        is_group = situation.contingencies[outage].kind == GROUP
        self._switched = DcPowerFlow(switched.wiring, closed) if is_group else switched
        self._islands = switched.wiring.islands(closed)
        self.linearise(situation)

    def linearise(self, situation: Situation) -> None:
        self._moved = situation.flows_after(self._outage) - situation.flows
        left, islands = situation.contingencies.after(self._outage)[1], self._islands
        powers = left.generation, left.demand, left.headroom
        made, taken, room = (np.bincount(islands, x).clip(ROUNDING)[islands] for x in powers)
        called, served = ((taken - made) / room).clip(0, 1), ((made + room) / taken).clip(0, 1)
        is_running = situation.grid.running(situation.dispatch)
        of_plant = (1 - called * is_running) * (taken / made).clip(0, 1)
        lost = [*situation.contingencies[self._outage].plants]
        of_plant[lost] *= left.generation[lost] > 0
        # What is left of each move once the island balances, and who takes that up.
        self._kept = np.array([of_plant, served])
        shares = left.generation / made, left.demand / taken
        self._taking_up = np.select([made > taken, served < 1], shares, left.headroom / room)

    def after(self, flows: Matrix) -> Matrix:
        return flows + self._moved

    def slopes(self, line: int) -> Matrix:
        if line not in self._factors:
            self._factors[line] = self._switched.shift_factors(np.array([line]))[0]
        factors, islands = self._factors[line], self._islands
        taken_up = np.bincount(islands, factors * self._taking_up)[islands]
        return np.asarray(self._kept * (factors - taken_up))


def sensitivity_of(situation: Situation, outage: int) -> Sensitivity:
    if outage < len(situation.flows):
        shares, elsewhere = situation.switched.outage_factors(np.array([outage]))
        if np.isfinite(elsewhere[0]):
            return Rerouting(situation.switched, outage, shares[:, 0])
    return Rebalancing(situation, outage)
