"""pypowsybl's network as MATPOWER's matrices."""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, PV, REF, VA
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX

from launcher.grid.case import Case, Matrix
from launcher.grid.readers.station_names import distinct, node_name
from node.errors import UserError
from node.schema.fields import MAX_MW
from node.sources.base.ratings import amperes_as_mw

_BASE_MVA = 100.0
_PERMANENT = -1  # a limit's duration
_NEEDS_POWERS = "a CGMES model needs its SSH profile"
_SIDES = {1: "ONE", 2: "TWO", 3: "THREE"}


@dataclass
class _Bus:
    name: str
    kv: float
    station: str  # the model's key for it
    demand: float = 0.0
    real: bool = True


class _Branch(NamedTuple):
    name: str
    ends: tuple[str, str]
    ohms: float  # on the side of its second end
    limit_mw: float
    their_flow: float
    ratio: float | None = None  # of a transformer's second voltage to its first
    degrees: float = 0.0


class Conversion:
    """Call it after pypowsybl's own DC flow, whose results it reads."""

    def __init__(self, network: Any, origin: str, slacks: Collection[str]) -> None:
        self._network, self._origin, self._slacks = network, origin, slacks
        self._notes: list[str] = []
        self._stations = {row["id"]: row["name"] for row in self._rows("substations")}
        self._buses = dict(self._real_buses())
        self._open: list[str] = []
        self._generators: list[tuple[str, float, float]] = []  # bus, MW and largest MW
        self._limits: dict[tuple[str, str], list[tuple[str, float]]] = {}
        for row in self._rows("loading_limits"):
            if row["acceptable_duration"] == _PERMANENT and 0 < row["value"] < MAX_MW:
                key = row["element_id"], row["side"]
                self._limits.setdefault(key, []).append((row["type"], row["value"]))
        self._branches = [*self._two_ended(), *self._windings(), *self._boundaries()]
        self._add_injections()

    def their_flows(self) -> Matrix:
        return np.array([each.their_flow for each in self._branches])

    def case(self) -> Case:
        if not self._branches or not self._generators:
            lacking = "generator" if self._branches else "line"
            raise UserError(
                f"{self._origin}: has no {lacking} in service; is a CGMES profile missing?"
            )
        number = {bus: i for i, bus in enumerate(self._buses, 1)}
        buses = np.zeros((len(number), VA + 1))
        for row, (key, bus) in zip(buses, self._buses.items(), strict=True):
            row[[BUS_I, BUS_TYPE, PD]] = number[key], REF if key in self._slacks else PV, bus.demand
        # pypowsybl's slack need not be at a generator.
        sources = [*self._generators, *((bus, 0, 0) for bus in self._slacks if bus in number)]
        generators = np.zeros((len(sources), PMAX + 1))
        for row, (key, mw, largest) in zip(generators, sources, strict=True):
            row[[GEN_BUS, PG, GEN_STATUS, PMAX]] = number[key], mw, 1, largest
        branches = np.zeros((len(self._branches), BR_STATUS + 1))
        for row, each in zip(branches, self._branches, strict=True):
            first, second = (self._buses[end].kv for end in each.ends)
            base_ohms = second * (second if each.ratio else first) / _BASE_MVA
            row[[F_BUS, T_BUS]] = [number[end] for end in each.ends]
            row[[BR_X, RATE_A, BR_STATUS]] = each.ohms / base_ohms, round(each.limit_mw, 6), 1
            if each.ratio:
                row[[TAP, SHIFT]] = second / (first * each.ratio), -each.degrees
        names = distinct((node_name(bus.name) for bus in self._buses.values()), "-")
        listed = [*(each.name for each in self._branches), *self._open]
        lines = distinct((" ".join(name.split())[:190] for name in listed), "/")
        return Case(
            self._origin, _BASE_MVA, buses, generators, branches, tuple(self._notes), names,
            lines[: len(branches)], self._station_names(names), lines[len(branches) :],
        )  # fmt: skip

    def _station_names(self, bus_names: tuple[str, ...]) -> tuple[str, ...]:
        """By bus. A station without a name takes that of its bus with the highest voltage."""
        found: dict[str, str] = {}
        named = zip(self._buses.items(), bus_names, strict=True)
        for (_, bus), name in sorted(named, key=lambda x: (not x[0][1].real, -x[0][1].kv)):
            found.setdefault(bus.station, self._stations.get(bus.station, "").strip() or name)
        keys = sorted(found)
        names = dict(zip(keys, distinct((node_name(found[key]) for key in keys), "-"), strict=True))
        return tuple(names[bus.station] for bus in self._buses.values())

    def _rows(self, table: str) -> list[dict[str, Any]]:
        frame = getattr(self._network, f"get_{table}")(all_attributes=True)
        return list(frame.reset_index().to_dict("records"))

    def _real_buses(self) -> Iterator[tuple[str, _Bus]]:
        """Named for the station, or for the bus in formats whose stations have no names."""
        levels = {row["id"]: row for row in self._rows("voltage_levels")}
        own: dict[str, str] = {}
        for row in self._rows("bus_breaker_view_buses"):
            own.setdefault(row["bus_id"], row["name"].strip() or row["id"])
        buses = [(row, levels[row["voltage_level_id"]]) for row in self._rows("buses")]
        sizes = Counter(level["substation_id"] for _, level in buses)
        for row, level in buses:
            name = self._stations.get(level["substation_id"])
            if name and sizes[level["substation_id"]] > 1:
                name = f"{name[:30]} {level['nominal_v']:g}kV"
            demand = row.get("fictitious_p0", 0.0)
            name, station = name or own.get(row["id"], row["id"]), level["substation_id"]
            yield row["id"], _Bus(name, level["nominal_v"], station or f"at {row['id']}", demand)

    def _limit(self, element: str, buses: dict[str, str]) -> float:
        """The lowest permanent one, over these sides. 0 if it has none."""
        found = (
            amperes_as_mw(value, self._buses[bus].kv) if kind == "CURRENT" else value
            for side, bus in buses.items()
            for kind, value in self._limits.get((element, side), [])
        )
        return min(found, default=0.0)

    def _two_ended(self) -> Iterator[_Branch]:
        for row in self._rows("lines") + self._rows("2_windings_transformers"):
            if all(ends := (row["bus1_id"], row["bus2_id"])):
                limit = self._limit(row["id"], {"ONE": ends[0], "TWO": ends[1]})
                ohms, taps = (
                    row.get("x_at_current_tap", row["x"]),
                    (row.get("rho"), row.get("alpha", 0)),
                )
                yield _Branch(row["name"] or row["id"], ends, ohms, limit, row["p1"], *taps)
            else:
                self._open.append(row["name"] or row["id"])

    def _windings(self) -> Iterator[_Branch]:
        stars = 0
        for row in self._rows("3_windings_transformers"):
            name, star = row["name"] or row["id"], f"star {row['id']}"
            for leg, side in _SIDES.items():
                if bus := row[f"bus{leg}_id"]:
                    stars += star not in self._buses
                    self._buses[star] = _Bus(
                        f"{name[:34]} star", row["rated_u0"], self._buses[bus].station, real=False
                    )
                    ohms, limit = row[f"x{leg}_at_current_tap"], self._limit(row["id"], {side: bus})
                    taps = row[f"rho{leg}"], row[f"alpha{leg}"]
                    yield _Branch(
                        f"{name} winding {leg}", (bus, star), ohms, limit, row[f"p{leg}"], *taps
                    )
                else:
                    self._open.append(f"{name} winding {leg}")
        if stars:
            self._notes.append(
                f"{stars} three-winding transformer(s) get a node for the star point"
            )

    def _boundaries(self) -> Iterator[_Branch]:
        rows = self._rows("boundary_lines")
        halves = {row["id"]: row for row in rows if row["bus_id"]}
        self._open += [x["name"] or x["id"] for x in rows if not x["bus_id"] and not x["paired"]]
        limits = {key: self._limit(key, {"NONE": row["bus_id"]}) for key, row in halves.items()}
        for tie in self._rows("tie_lines"):
            pair = [halves.get(tie[f"boundary_line{side}_id"]) for side in (1, 2)]
            if pair[0] and pair[1]:
                ends, ohms = (pair[0]["bus_id"], pair[1]["bus_id"]), pair[0]["x"] + pair[1]["x"]
                limit = min(filter(None, (limits[pair[0]["id"]], limits[pair[1]["id"]])), default=0)
                yield _Branch(tie["name"] or tie["id"], ends, ohms, limit, pair[0]["p"])
            else:
                self._open.append(tie["name"] or tie["id"])
        made = {row["id"]: row["target_p"] for row in self._rows("boundary_lines_generation")}
        loose = [row for row in halves.values() if not row["paired"]]
        for row in loose:
            name, far = row["name"] or row["id"], f"beyond {row['id']}"
            export = row["p0"] - np.nan_to_num(made.get(row["id"], 0))
            near = self._buses[row["bus_id"]]
            self._buses[far] = _Bus(
                row["pairing_key"] or name, near.kv, near.station, export, False
            )
            yield _Branch(name, (row["bus_id"], far), row["x"], limits[row["id"]], row["p"])
        if loose:
            self._notes.append(f"{len(loose)} boundary line(s) get a node at the far end")

    def _add_injections(self) -> None:
        for row in self._rows("generators") + self._rows("batteries"):
            if row["bus_id"]:
                self._generators.append((row["bus_id"], self._mw(row, "target_p"), row["max_p"]))
        loads = [row for row in self._rows("loads") if row["bus_id"]]
        for row in loads:
            self._buses[row["bus_id"]].demand += self._mw(row, "p0")
        if loads and not any(row["p0"] for row in loads):
            raise UserError(f"{self._origin}: no load draws power; {_NEEDS_POWERS}")
        converters = self._rows("vsc_converter_stations") + self._rows("lcc_converter_stations")
        running = [row for row in converters if row["bus_id"] and math.isfinite(row["p"])]
        for row in running:
            self._buses[row["bus_id"]].demand += row["p"]
        if running:
            self._notes.append(f"{len(running)} HVDC converters count as fixed loads or infeeds")
        if self._rows("dc_nodes"):
            self._notes.append("the converters of its detailed DC grid are left out")
        shunts = [row for row in self._rows("shunt_compensators") if row["bus_id"]]
        if (mw := sum(row["g"] * self._buses[row["bus_id"]].kv ** 2 for row in shunts)) > 0.01:
            self._notes.append(f"the {mw:.2f} MW that shunts draw are left out, as in pypowsybl")

    def _mw(self, row: dict[str, Any], column: str) -> float:
        if not math.isfinite(row[column]):
            raise UserError(
                f"{self._origin}: {(row['name'] or row['id'])!r} has no power; {_NEEDS_POWERS}"
            )
        return float(row[column])
