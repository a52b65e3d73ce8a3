"""A utility's model of named equipment, and MATPOWER's matrices for it."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, PV, REF, VA
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX

from launcher.fleet.graph import Graph
from launcher.grid.case import Case
from launcher.grid.readers.solved_flows import balance_notes
from node.errors import UserError

# Leaves room for a number, and for a folder in the path of a socket.
_LONGEST_BYTES = 40


@dataclass
class Bus:
    name: str
    kv: float
    station: str  # the model's key for it
    demand: float = 0.0
    real: bool = True  # not a star point, nor the far end of a boundary line
    solved_mw: float = 0.0  # what its equipment draws in the file's own solution


class Branch(NamedTuple):
    name: str
    ends: tuple[str, str]
    reactance: float  # in p.u.
    limit_mw: float
    tap: float = 0.0
    degrees: float = 0.0
    solved: tuple[float, ...] = (math.nan,) * 3  # in MW, as from `flows_between`


class Generator(NamedTuple):
    bus: str
    mw: float
    largest_mw: float


@dataclass
class NetworkModel:
    origin: str
    base_mva: float
    buses: dict[str, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    open_branches: list[str] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    slacks: list[str] = field(default_factory=list)  # the first in each island is taken
    station_names: dict[str, str] = field(default_factory=dict)
    shunt_mw: float = 0.0
    notes: list[str] = field(default_factory=list)

    def add_star(self, key: str, name: str, kv: float, beside: str) -> None:
        self.buses[key] = Bus(f"{name[:34]} star", kv, self.buses[beside].station, real=False)

    def note_stars(self) -> None:
        """Before any other bus that is not real is added."""
        if stars := sum(not bus.real for bus in self.buses.values()):
            self.notes.append(f"{stars} three-winding transformer(s) get a node for the star point")

    def islands(self) -> list[list[str]]:
        keys = list(self.buses)
        graph = Graph.from_links(len(keys), self._ends())
        return [[keys[row] for row in sorted(rows)] for rows in graph.components()]

    def case(self) -> Case:
        if not self.branches or not self.generators:
            lacking = "generator" if self.branches else "line"
            raise UserError(f"{self.origin}: has no {lacking} in service")
        number = {key: i for i, key in enumerate(self.buses, 1)}
        island = {key: i for i, keys in enumerate(self.islands()) for key in keys}
        slacks = {island[key]: key for key in reversed(self.slacks)}
        buses = np.zeros((len(number), VA + 1))
        for row, (key, bus) in zip(buses, self.buses.items(), strict=True):
            kind = REF if slacks.get(island[key]) == key else PV
            row[[BUS_I, BUS_TYPE, PD]] = number[key], kind, bus.demand
        # A slack need not be at a generator.
        sources = [*self.generators, *(Generator(key, 0, 0) for key in slacks.values())]
        generators = np.zeros((len(sources), PMAX + 1))
        plants = [(number[key], mw, 1, largest) for key, mw, largest in sources]
        generators[:, [GEN_BUS, PG, GEN_STATUS, PMAX]] = plants
        ends = np.array(self._ends(), np.intp)
        branches = np.zeros((len(ends), BR_STATUS + 1))
        branches[:, [F_BUS, T_BUS]] = ends + 1
        rows = [(x.reactance, round(x.limit_mw, 6), x.tap, x.degrees, 1) for x in self.branches]
        branches[:, [BR_X, RATE_A, TAP, SHIFT, BR_STATUS]] = rows
        names = distinct((node_name(bus.name) for bus in self.buses.values()), "-")
        listed = [*(each.name for each in self.branches), *self.open_branches]
        lines = distinct((" ".join(name.split())[:190] for name in listed), "/")
        drawn = np.array([bus.solved_mw for bus in self.buses.values()])
        solved = np.array([each.solved for each in self.branches])
        notes = list(self.notes)
        if abs(self.shunt_mw) > 0.01:
            notes.append(f"the {self.shunt_mw:.2f} MW that shunts draw are left out")
        notes += balance_notes(names, buses[:, BUS_TYPE] == REF, drawn, ends, solved)
        return Case(
            self.origin, self.base_mva, buses, generators, branches, tuple(notes), names,
            lines[: len(branches)], self._stations_by_bus(names), lines[len(branches) :],
        )  # fmt: skip

    def _ends(self) -> list[tuple[int, int]]:
        row = {key: i for i, key in enumerate(self.buses)}
        return [(row[each.ends[0]], row[each.ends[1]]) for each in self.branches]

    def _stations_by_bus(self, bus_names: tuple[str, ...]) -> tuple[str, ...]:
        """A station without a name takes that of its bus with the highest voltage."""
        found: dict[str, str] = {}
        named = zip(self.buses.values(), bus_names, strict=True)
        for bus, name in sorted(named, key=lambda x: (not x[0].real, -x[0].kv)):
            found.setdefault(bus.station, self.station_names.get(bus.station, "").strip() or name)
        keys = sorted(found)
        names = dict(zip(keys, distinct((node_name(found[key]) for key in keys), "-"), strict=True))
        return tuple(names[bus.station] for bus in self.buses.values())


def node_name(text: str) -> str:
    name = re.sub(r"[^\w .-]+", "_", " ".join(unicodedata.normalize("NFC", text).split()))
    return name.encode()[:_LONGEST_BYTES].decode(errors="ignore").strip(" .-") or "bus"


def distinct(names: Iterable[str], mark: str) -> tuple[str, ...]:
    """Repeats are numbered from 2. Case does not tell two apart, as in some file systems."""
    found: dict[str, str] = {}
    repeats: dict[str, int] = {}
    for name in names:
        numbered = name
        while numbered.casefold() in found:
            repeats[name] = repeats.get(name, 1) + 1
            numbered = f"{name}{mark}{repeats[name]}"
        found[numbered.casefold()] = numbered
    return tuple(found.values())
