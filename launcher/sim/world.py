"""What the meters of a simulated mesh read, tick by tick, and what goes wrong with them."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from launcher.fleet.graph import Graph
from protocol.link.pairing import FarEnd
from protocol.metric import Contribution, Line
from protocol.settings import Settings

if TYPE_CHECKING:
    from launcher.grid.moving import MovingGrid

Flaw = Literal["wrong_sign", "wrong_unit", "frozen", "wrong_limit", "meter_out"]
FLAWS: tuple[Flaw, ...] = get_args(Flaw)
_UNIT_FACTOR, _LIMIT_FACTOR = 1e-3, 30
# Ticks in which a wandering load forgets where it was.
_MEMORY = 120
_NEXT_TO_NOTHING = 1e-300  # a limit that gives an R_n of 0


@dataclass(frozen=True)
class Stations:
    names: Sequence[str]
    lines: Sequence[Sequence[Line]]  # at rest
    far_ends: Sequence[Sequence[FarEnd]]
    passive: Sequence[Sequence[str]] = ()  # each one's buses with no load or plant, if known

    @cached_property
    def across(self) -> list[dict[str, tuple[int, str]]]:
        """For each station and line: the station at the other end, and its name for the line."""
        index = {name: i for i, name in enumerate(self.names)}
        return [
            {each.id: (index[each.node], each.id_there) for each in far_ends if each.node in index}
            for far_ends in self.far_ends
        ]


def along_links(graph: Graph, rng: np.random.Generator, share: float = 0.8) -> Stations:
    """A power line, loaded from 10 to 60%, beside that share of the links."""
    lines: list[list[Line]] = [[] for _ in range(len(graph))]
    ends = []
    for a, b in graph.links():
        if not (lines[a] and lines[b]) or rng.random() < share:
            flow = float(rng.lognormal(4, 0.7) * rng.choice([-1, 1]))
            line = Line(f"{a + 1}-{b + 1}", flow, abs(flow) / rng.uniform(0.1, 0.6))
            lines[a].append(line)
            lines[b].append(Line(line.id, -flow, line.limit_mw))
            ends += [(a, b, line.id), (b, a, line.id)]
    names = [f"bus{i + 1}" for i in range(len(graph))]
    far_ends: list[list[FarEnd]] = [[] for _ in names]
    for here, there, line_id in ends:
        far_ends[here].append(FarEnd(line_id, names[there], len(lines[there])))
    return Stations(names, lines, far_ends)


class Meters:
    """From a station's true lines to what its gateway reads."""

    def __init__(self, stations: Stations, seed: int, paired: bool = True) -> None:
        self.stations = stations
        self.paired = paired  # whether the gateways are given their far ends
        self.flaws: dict[tuple[int, str], Flaw] = {}
        # Standard deviations, as shares of the flow and of the limit.
        self.flow_error = self.limit_error = 0.0
        self.losses = 0.0  # the share that a fully loaded line loses on its way
        self.lags = [0] * len(stations.names)  # reads by which each station is behind, unawares
        self._frozen: dict[tuple[int, str], float] = {}
        self._recent: defaultdict[int, deque[Sequence[Line]]] = defaultdict(deque)
        self._rng = np.random.default_rng([seed, 5])

    def spoil(self, station: int, line: Line, flaw: Flaw) -> None:
        self.flaws[station, line.id], self._frozen[station, line.id] = flaw, line.flow_mw

    def mend(self, station: int) -> None:
        self.flaws = {place: flaw for place, flaw in self.flaws.items() if place[0] != station}

    def shown(self, station: int, line: Line) -> Line | None:
        """Without noise. None if the meter gives nothing."""
        match self.flaws.get((station, line.id)):
            case "meter_out":
                return None
            case "wrong_sign":
                return replace(line, flow_mw=-line.flow_mw)
            case "wrong_unit":
                return replace(line, flow_mw=line.flow_mw * _UNIT_FACTOR)
            case "frozen":
                return replace(line, flow_mw=self._frozen[station, line.id])
            case "wrong_limit":
                return replace(line, limit_mw=line.limit_mw * _LIMIT_FACTOR)
        return line

    def read(self, station: int, lines: Sequence[Line]) -> list[Line]:
        """Those that give a value."""
        if lag := self.lags[station]:
            recent = self._recent[station]
            recent.append(lines)
            lines = recent.popleft() if len(recent) > lag else recent[0]
        if self.losses or self.flow_error or self.limit_error:
            errors = self._rng.standard_normal((len(lines), 2)).tolist()
            lines = [self._blurred(line, *each) for line, each in zip(lines, errors, strict=True)]
        return [each for line in lines if (each := self.shown(station, line))]

    def _blurred(self, line: Line, of_flow: float, of_limit: float) -> Line:
        flow, limit = line.flow_mw, line.limit_mw
        if flow < 0:
            flow *= 1 - self.losses * min(-flow / limit, 1)
        flow += flow * self.flow_error * of_flow + limit * self.limit_error * of_limit
        return replace(line, flow_mw=flow)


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
                noisy = zip(lines, errors, strict=True)
                lines = [replace(line, flow_mw=line.flow_mw * error) for line, error in noisy]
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
