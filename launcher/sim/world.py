"""What the meters of a simulated mesh read, tick by tick."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from launcher.sim.stations import Stations
from protocol.metric import Contribution, Line
from protocol.settings import Settings

if TYPE_CHECKING:
    from launcher.grid.moving import MovingGrid

# Ticks in which a wandering load forgets where it was.
_MEMORY = 120
_NEXT_TO_NOTHING = 1e-300  # a limit that gives an R_n of 0


class SimulatedGrid:
    """With a case, loads move and the DC flow follows. Without, each node's own lines move."""

    def __init__(
        self, load: Sequence[Contribution | None], settings: Settings, case: str | None, seed: int
    ) -> None:
        self.wander = 0.0  # each load's standard deviation, as a share of it
        self.noise = 0.0  # the same for each meter, drawn anew each tick
        self.stations: Stations | None = None  # their real lines, instead of made-up ones
        self._surges: dict[int, float] = {}
        self._first_load = list(load)
        self._log_base = settings.log_base
        self._case = case
        self._grid: MovingGrid | None = None
        self._rng = np.random.default_rng([seed, 3])
        self._drift = np.zeros(len(load))
        self._level = 1.0
        self._ramps: list[float] = []  # the factor for each tick to come, last first
        self._tick = 0
        self._by_bus: list[list[Line]] | None = None
        self._metered: dict[tuple[int, Contribution], Sequence[Line]] = {}

    @property
    def has_lines(self) -> bool:
        return self._case is not None

    @property
    def moving(self) -> bool:
        return bool(self.wander or self.noise or self._ramps)

    def advance_to(self, now: float) -> None:
        while self._tick < int(now):
            self._tick += 1
            if not self.moving:
                continue
            self._metered.clear()
            if self.wander:
                kept = math.exp(-1 / _MEMORY)
                kick = self.wander * math.sqrt(1 - kept**2)
                self._drift = kept * self._drift + self._rng.normal(0, kick, len(self._drift))
            if self.wander or self._ramps:
                self._level *= self._ramps.pop() if self._ramps else 1
                self._solve()

    def ramp(self, rise: float, ticks: int) -> None:
        """Every load grows by the share `rise`."""
        self._ramps = [(1 + rise) ** (1 / ticks)] * ticks

    def trip(self, line: str = "") -> None:
        """That line, or else the next of a slow cascade. Only a case has lines to trip."""
        self._switch(lambda grid: grid.trip_next(line))

    def open_only(self, lot: float) -> None:
        """Closes every line but one, which `lot`, from 0 to 1, picks."""
        self._switch(lambda grid: grid.open_only(int(lot * len(grid.closed))))

    def _switch(self, act: Callable[["MovingGrid"], None]) -> None:
        if self._solve() and self._grid:
            act(self._grid)
            self._solve()
            self._metered.clear()

    def at_rest(self, node: int) -> Contribution:
        """The load that it started with."""
        return (self._first_load[node] if node < len(self._first_load) else None) or Contribution()

    def surge(self, nodes: Sequence[int], rise: float) -> None:
        """The lines of these stations carry the share `rise` more than they would."""
        self._surges = {k: v for k, v in (self._surges | dict.fromkeys(nodes, rise)).items() if v}
        self._metered.clear()

    def true_lines(self, node: int, contribution: Contribution) -> Sequence[Line]:
        """`contribution` is the node's load at rest. A changed one takes it off the case."""
        is_first = node < len(self._first_load) and contribution is self._first_load[node]
        if self.stations and is_first:
            return self._real_lines(node, self.stations)
        if self._by_bus and is_first:
            return self._by_bus[node]
        drift = float(self._drift[node]) if node < len(self._drift) else 0.0
        return _lines_giving(contribution, self._log_base, self._level * max(1 + drift, 0))

    def metered_lines(self, node: int, contribution: Contribution) -> Sequence[Line]:
        if (node, contribution) not in self._metered:
            lines = self.true_lines(node, contribution)
            if self.noise:
                errors = self._rng.normal(1, self.noise, len(lines)).tolist()
                lines = [
                    replace(line, flow_mw=line.flow_mw * error)
                    for line, error in zip(lines, errors, strict=True)
                ]
            self._metered[node, contribution] = lines
        return self._metered[node, contribution]

    def _real_lines(self, node: int, stations: Stations) -> Sequence[Line]:
        """Both ends of a line move alike."""
        lines = self._by_bus[node] if self._by_bus else stations.lines[node]
        if not self._surges and (self._by_bus or (self._level == 1 and not self._drift[node])):
            return lines
        moved = []
        for line in lines:
            far = stations.across[node].get(line.id, (node,))[0]
            factor = 1 + max(self._surges.get(node, 0), self._surges.get(far, 0))
            if not self._by_bus:
                factor *= self._level * max(1 + float(self._drift[min(node, far)]), 0)
            moved.append(replace(line, flow_mw=line.flow_mw * factor))
        return moved

    def _solve(self) -> bool:
        if self._case is None:
            return False
        if self._grid is None:  # only now, since a grid at rest needs no power flow
            from launcher.grid.load import load_grid
            from launcher.grid.moving import MovingGrid

            self._grid = MovingGrid(load_grid(self._case))
        self._by_bus = self._grid.lines_at(self._level * np.maximum(1 + self._drift, 0))
        return True


def _lines_giving(at_rest: Contribution, log_base: float, factor: float) -> list[Line]:
    """Two equal lines add 2 C log 2 to R_n P, so their limit can give any R_n."""
    limit_mw = max(at_rest.weighted / (2 * math.log(2, log_base)), _NEXT_TO_NOTHING)
    return [Line(name, factor * at_rest.p_mw / 2, limit_mw) for name in "ab"]
