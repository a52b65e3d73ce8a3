"""A utility's model of named equipment, and MATPOWER's matrices for it."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, RATE_C, SHIFT, T_BUS, TAP
from pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, PD, PQ, PV, QD, REF, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, QG, QMAX, QMIN, VG

from launcher.fleet.graph import Graph
from launcher.grid.case import Case, HvdcLink, Matrix, TapChanger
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
    demand_mvar: float = 0.0
    shunt_mvar: float = 0.0  # that its shunts give at 1 p.u.
    area: str = ""
    voltage_range: tuple[float, float] = 0, 0  # in p.u., if the model has one


class Branch(NamedTuple):
    name: str
    ends: tuple[str, str]
    reactance: float  # in p.u.
    limit_mw: float
    tap: float = 0.0
    degrees: float = 0.0
    solved: tuple[float, ...] = (math.nan,) * 3  # in MW, as from `flows_between`
    resistance: float = 0.0
    shunts: tuple[complex, complex] = 0, 0  # as in `Case.end_shunts`
    emergency_mw: tuple[float, float] = 0, 0  # for a long time, and for a short one
    tap_changer: TapChanger | None = None


class Generator(NamedTuple):
    bus: str
    mw: float
    largest_mw: float
    mvar: float = 0.0
    mvar_range: tuple[float, float] = -math.inf, math.inf
    set_point: float = 1.0  # of its bus's voltage, in p.u.; 0 if it holds `mvar`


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
    # Those that could be closed, since both their buses are live. By place in `open_branches`.
    closable: dict[int, Branch] = field(default_factory=dict)
    # Each HVDC link's name, and the MW that its converters draw at their buses.
    links: list[tuple[str, list[tuple[str, float]]]] = field(default_factory=list)

    def add_open(self, name: str, branch: Branch | None = None) -> None:
        if branch:
            self.closable[len(self.open_branches)] = branch
        self.open_branches.append(name)

    def add_star(self, key: str, name: str, kv: float, beside: str) -> None:
        near = self.buses[beside]
        self.buses[key] = Bus(f"{name[:34]} star", kv, near.station, real=False, area=near.area)

    def note_stars(self) -> None:
        """Before any other bus that is not real is added."""
        if stars := sum(not bus.real for bus in self.buses.values()):
            self.notes.append(f"{stars} three-winding transformer(s) get a node for the star point")

    def islands(self) -> list[list[str]]:
        keys = list(self.buses)
        graph = Graph.from_links(len(keys), self._ends(self.branches))
        return [[keys[row] for row in sorted(rows)] for rows in graph.components()]

    def case(self) -> Case:
        if not self.branches or not self.generators:
            lacking = "generator" if self.branches else "line"
            raise UserError(f"{self.origin}: has no {lacking} in service")
        island = {key: i for i, keys in enumerate(self.islands()) for key in keys}
        slacks = list({island[key]: key for key in reversed(self.slacks)}.values())
        buses, every = self._bus_matrix(slacks), [*self.branches, *self.closable.values()]
        names = distinct((node_name(bus.name) for bus in self.buses.values()), "-")
        listed = [*(each.name for each in self.branches), *self.open_branches]
        lines = distinct(map(line_name, listed), "/")
        closed, opened = lines[: len(self.branches)], dict(enumerate(lines[len(self.branches) :]))
        closable = [opened.pop(place) for place in self.closable]
        drawn = np.array([bus.solved_mw for bus in self.buses.values()])
        solved = np.array([each.solved for each in self.branches])
        notes, ends = list(self.notes), np.array(self._ends(self.branches), np.intp)
        if abs(self.shunt_mw) > 0.01:
            notes.append(f"the {self.shunt_mw:.2f} MW that shunts draw are left out")
        notes += balance_notes(names, buses[:, BUS_TYPE] == REF, drawn, ends, solved)
        return Case(
            self.origin, self.base_mva, buses, self._generator_matrix(slacks),
            self._branch_matrix(every), tuple(notes), names, (*closed, *closable),
            self._stations_by_bus(names), tuple(opened.values()),
            area_names=tuple(bus.area for bus in self.buses.values()),
            tap_changers={row: x.tap_changer for row, x in enumerate(every) if x.tap_changer},
            end_shunts=np.nan_to_num(np.array([each.shunts for each in every], complex)),
            links=self._links(),
        )  # fmt: skip

    def _links(self) -> tuple[HvdcLink, ...]:
        row = {key: i for i, key in enumerate(self.buses)}
        names = distinct((line_name(name) for name, _ in self.links), "/")
        draws = (tuple((row[bus], mw) for bus, mw in each) for _, each in self.links)
        return tuple(map(HvdcLink, names, draws))

    def _bus_matrix(self, slacks: list[str]) -> Matrix:
        kinds = {x.bus: PV for x in self.generators if x.set_point} | dict.fromkeys(slacks, REF)
        buses = np.zeros((len(self.buses), VMIN + 1))
        buses[:, [BUS_I, BUS_TYPE, PD, QD, BS, BASE_KV]] = [
            (number, kinds.get(key, PQ), bus.demand, bus.demand_mvar, bus.shunt_mvar, bus.kv)
            for number, (key, bus) in enumerate(self.buses.items(), 1)
        ]
        buses[:, [VMIN, VMAX]] = [bus.voltage_range for bus in self.buses.values()]
        buses[:, [QD, BS]] = np.nan_to_num(buses[:, [QD, BS]])
        return buses

    def _generator_matrix(self, slacks: list[str]) -> Matrix:
        number = {key: i for i, key in enumerate(self.buses, 1)}
        # A slack need not be at a generator.
        sources = [*self.generators, *(Generator(key, 0, 0, 0, (0, 0), 0) for key in slacks)]
        generators = np.zeros((len(sources), PMAX + 1))
        generators[:, [GEN_BUS, PG, GEN_STATUS, PMAX, QG, QMIN, QMAX, VG]] = [
            (number[x.bus], x.mw, 1, x.largest_mw, x.mvar, *x.mvar_range, x.set_point)
            for x in sources
        ]
        return generators

    def _branch_matrix(self, every: list[Branch]) -> Matrix:
        branches = np.zeros((len(every), BR_STATUS + 1))
        branches[:, [F_BUS, T_BUS]] = np.array(self._ends(every)) + 1
        rows = [(x.resistance, x.reactance, x.tap, x.degrees) for x in every]
        branches[:, [BR_R, BR_X, TAP, SHIFT]] = rows
        ratings = [[round(mw, 6) for mw in (x.limit_mw, *x.emergency_mw)] for x in every]
        branches[:, RATE_A : RATE_C + 1] = ratings
        branches[: len(self.branches), BR_STATUS] = 1
        return branches

    def _ends(self, branches: list[Branch]) -> list[tuple[int, int]]:
        row = {key: i for i, key in enumerate(self.buses)}
        return [(row[each.ends[0]], row[each.ends[1]]) for each in branches]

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


def line_name(text: str) -> str:
    return " ".join(text.split())[:190]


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
