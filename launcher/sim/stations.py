"""Simulated stations with real lines, each metered at both ends, and what goes wrong there."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from launcher.fleet.graph import Graph
from protocol.link.pairing import FarEnd
from protocol.metric import Line

Flaw = Literal["wrong_sign", "wrong_unit", "frozen", "wrong_limit", "meter_out"]
FLAWS: tuple[Flaw, ...] = get_args(Flaw)
_UNIT_FACTOR, _LIMIT_FACTOR = 1e-3, 30


@dataclass(frozen=True)
class Stations:
    names: Sequence[str]
    lines: Sequence[Sequence[Line]]  # at rest
    far_ends: Sequence[Sequence[FarEnd]]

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
