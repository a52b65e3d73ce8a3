"""pypowsybl's network as a model of our own."""

import cmath
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from launcher.grid.case import Case, Matrix, is_placeholder
from launcher.grid.readers.model import Branch, Bus, Generator, NetworkModel
from launcher.grid.readers.solved_flows import flows_between, last_place
from node.errors import UserError
from node.sources.base.values import amperes_as_mw

Row = dict[str, Any]
_UNKNOWN = complex(math.nan)
_BASE_MVA = 100.0
_PERMANENT = -1  # a limit's duration
_NEEDS_POWERS = "a CGMES model needs its SSH profile"
_SIDES = {1: "ONE", 2: "TWO", 3: "THREE"}


def rows_of(network: Any, table: str, **options: bool) -> list[Row]:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of any column
        frame = getattr(network, f"get_{table}")(all_attributes=True, **options)
    return list(frame.reset_index().to_dict("records"))


class Solution:
    """`flows` is by branch id and winding, as from `flows_between`. `drawn` is by bus. In MW."""

    def __init__(self, network: Any) -> None:
        buses = rows_of(network, "buses")
        self._voltages = {row["id"]: _phasor(row["v_mag"], row["v_angle"]) for row in buses}
        self._degrees, self._kv = (last_place([x[k] for x in buses]) for k in ("v_angle", "v_mag"))
        self.drawn = defaultdict(float, {x["id"]: x.get("fictitious_p0", 0.0) for x in buses})
        self.flows: dict[tuple[str, int], tuple[float, ...]] = {}
        self._retapped = {
            row["id"]
            for row in rows_of(network, "ratio_tap_changers")
            + rows_of(network, "phase_tap_changers")
            if abs(row.get("solved_tap_position", math.nan) - row["tap"]) > 0
        }
        self._add_injections(network)
        self._add_branches(network)

    def _add_injections(self, network: Any) -> None:
        for table, column, sign in (
            ("generators", "target_p", -1),
            ("batteries", "target_p", -1),
            ("loads", "p0", 1),
            ("vsc_converter_stations", "p", 1),
            ("lcc_converter_stations", "p", 1),
        ):
            for row in rows_of(network, table):
                solved = row["p"] if math.isfinite(row["p"]) else sign * row[column]
                self.drawn[row["bus_id"]] += solved
        for row in rows_of(network, "shunt_compensators"):
            mw = row["g"] * abs(self._voltages.get(row["bus_id"], 0)) ** 2
            self.drawn[row["bus_id"]] += row["p"] if math.isfinite(row["p"]) else np.nan_to_num(mw)

    def _add_branches(self, network: Any) -> None:
        for row in rows_of(network, "lines") + rows_of(network, "2_windings_transformers"):
            far = self._voltages.get(row["bus2_id"], _UNKNOWN)
            saved = row["p1"], row["p2"]
            known = all(map(math.isfinite, saved)) and any(saved)  # exports write 0 for unknown
            self.flows[row["id"], 0] = (*saved, 0) if known else self._between(row, "", far)
        for row in rows_of(network, "3_windings_transformers"):
            star = _phasor(float(row.get("v") or "nan"), float(row.get("angle") or "nan"))
            for leg in (1, 2, 3):
                mw, _, doubt = self._between(row, str(leg), star)
                if abs(row[f"p{leg}"]) > 0:
                    mw, doubt = row[f"p{leg}"], 0
                self.flows[row["id"], leg] = mw, math.nan, doubt
        for row in rows_of(network, "boundary_lines"):
            self.flows[row["id"], 0] = row["p"] or math.nan, math.nan, 0

    def _between(self, row: Row, leg: str, far: complex) -> tuple[float, ...]:
        r, x, g1 = (
            float(row.get(f"{name}{leg}_at_current_tap", row.get(plain)) or 0)
            for name, plain in (("r", "r"), ("x", "x"), ("g", "g1"))
        )
        ratio = _phasor(row.get(f"rho{leg}", 1), row.get(f"alpha{leg}", 0))
        near, kv = self._voltages.get(row[f"bus{leg or 1}_id"], _UNKNOWN) * ratio, abs(far)
        if not kv > 0 or row["id"] in self._retapped:
            return (math.nan,) * 3
        impedance = complex(r, x) * _BASE_MVA / kv**2
        flows = flows_between(near / kv, far / kv, impedance, self._degrees, self._kv / kv)
        leaks = g1 * abs(near) ** 2, row.get("g2", 0) * kv**2, 0
        return tuple(flows * _BASE_MVA + np.array(leaks))


def _phasor(size: float, degrees: float) -> complex:
    return cmath.rect(size, math.radians(degrees)) if math.isfinite(size + degrees) else _UNKNOWN


class Conversion:
    """Call it after pypowsybl's own DC flow, whose results it reads."""

    def __init__(
        self, network: Any, origin: str, slacks: Collection[str], saved: Solution | None = None
    ) -> None:
        self._network, self._saved = network, saved.flows if saved else {}
        self._merged = len(network.get_sub_networks()) > 0
        self._model = model = NetworkModel(origin, _BASE_MVA)
        model.station_names = {row["id"]: row["name"] for row in self._rows("substations")}
        model.buses = self._buses = dict(self._real_buses())
        model.slacks = sorted(bus for bus in slacks if bus in self._buses)
        for key, bus in self._buses.items():
            bus.solved_mw = saved.drawn[key] if saved else math.nan
        self._their_flows: list[float] = []
        self._limits: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for row in rows_of(network, "loading_limits", show_inactive_sets=True):
            self._limits[row["element_id"], row["side"]].append(row)
        self._unselected: set[str] = set()
        self._add_two_ended()
        self._add_windings()
        self._add_boundaries()
        if self._unselected:
            model.notes.append(
                f"{len(self._unselected)} branch(es) have sets of limits, with none selected; "
                "the lowest counts"
            )
        self._add_injections()
        self._add_converters()

    def their_flows(self) -> Matrix:
        return np.array(self._their_flows)

    def case(self) -> Case:
        if self._network.source_format == "CGMES" and not self._model.branches:
            raise UserError(f"{self._model.origin}: has no line in service; is a profile missing?")
        return self._model.case()

    def _rows(self, table: str) -> list[Row]:
        """pypowsybl merges the countries of a model in no fixed order."""
        rows = rows_of(self._network, table)
        return sorted(rows, key=lambda row: row["id"]) if self._merged else rows

    def _real_buses(self) -> Iterator[tuple[str, Bus]]:
        """Named for the station, or for the bus in formats whose stations have no names."""
        levels = {row["id"]: row for row in self._rows("voltage_levels")}
        own: dict[str, str] = {}
        for row in self._rows("bus_breaker_view_buses"):
            own.setdefault(row["bus_id"], row["name"].strip() or row["id"])
        buses = [(row, levels[row["voltage_level_id"]]) for row in self._rows("buses")]
        sizes = Counter(level["substation_id"] for _, level in buses)
        for row, level in buses:
            name = self._model.station_names.get(level["substation_id"])
            if name and sizes[level["substation_id"]] > 1:
                name = f"{name[:30]} {level['nominal_v']:g}kV"
            demand = row.get("fictitious_p0", 0.0)
            name, station = name or own.get(row["id"]) or str(row["id"]), level["substation_id"]
            yield row["id"], Bus(name, level["nominal_v"], station or f"at {row['id']}", demand)

    def _limit(self, *terminals: tuple[str, str, str]) -> float:
        """The lowest permanent one at these elements, sides and buses. 0 if there is none."""
        found = []
        for element, side, bus in terminals:
            rows = self._limits[element, side]
            for row in [row for row in rows if row["selected"]] or rows:
                value, kv = row["value"], self._buses[bus].kv
                if row["acceptable_duration"] == _PERMANENT and not is_placeholder(value):
                    found.append(amperes_as_mw(value, kv) if row["type"] == "CURRENT" else value)
                    if not row["selected"]:
                        self._unselected.add(terminals[0][0])
        return min(found, default=0.0)

    def _add(
        self,
        name: str,
        ends: tuple[str, str],
        ohms: float,  # on the side of its second end
        limit_mw: float,
        their_flow: float,
        saved: tuple[float, ...],
        ratio: float | None = None,  # of a transformer's second voltage to its first
        degrees: float = 0.0,
    ) -> None:
        first, second = (self._buses[end].kv for end in ends)
        reactance = ohms / (second * (second if ratio else first) / _BASE_MVA)
        tap, shift = (second / (first * ratio), -degrees) if ratio else (0, 0)
        self._model.branches.append(Branch(name, ends, reactance, limit_mw, tap, shift, saved))
        self._their_flows.append(their_flow)

    def _saved_flows(self, row: Row, leg: int = 0) -> tuple[float, ...]:
        return self._saved.get((row["id"], leg), (math.nan,) * 3)

    def _add_two_ended(self) -> None:
        for row in self._rows("lines") + self._rows("2_windings_transformers"):
            if all(ends := (row["bus1_id"], row["bus2_id"])):
                self._add(
                    _name(row), ends, row["x_at_current_tap" if "rho" in row else "x"],
                    self._limit((row["id"], "ONE", ends[0]), (row["id"], "TWO", ends[1])),
                    row["p1"], self._saved_flows(row), row.get("rho"), row.get("alpha", 0),
                )  # fmt: skip
            else:
                self._model.open_branches.append(_name(row))

    def _add_windings(self) -> None:
        for row in self._rows("3_windings_transformers"):
            star = f"star {row['id']}"
            for leg, side in _SIDES.items():
                name = f"{_name(row)} winding {leg}"
                if bus := row[f"bus{leg}_id"]:
                    self._model.add_star(star, _name(row), row["rated_u0"], bus)
                    self._add(
                        name, (bus, star), row[f"x{leg}_at_current_tap"],
                        self._limit((row["id"], side, bus)), row[f"p{leg}"],
                        self._saved_flows(row, leg), row[f"rho{leg}"], row[f"alpha{leg}"],
                    )  # fmt: skip
                else:
                    self._model.open_branches.append(name)
        self._model.note_stars()

    def _add_boundaries(self) -> None:
        halves = {row["id"]: row for row in self._rows("boundary_lines")}
        loose = [row for row in halves.values() if not row["paired"]]
        self._model.open_branches += [_name(row) for row in loose if not row["bus_id"]]
        for tie in self._rows("tie_lines"):
            a, b = (halves[tie[f"boundary_line{side}_id"]] for side in (1, 2))
            if a["bus_id"] and b["bus_id"]:
                limit = self._limit(*((x["id"], "NONE", x["bus_id"]) for x in (a, b)))
                saved = self._saved_flows(a)[0], self._saved_flows(b)[0], 0
                ends = a["bus_id"], b["bus_id"]
                self._add(_name(tie), ends, a["x"] + b["x"], limit, a["p"], saved)
            else:
                self._model.open_branches.append(_name(tie))
        made = {row["id"]: row["target_p"] for row in self._rows("boundary_lines_generation")}
        closed = [row for row in loose if row["bus_id"]]
        for row in closed:
            far, near = f"beyond {row['id']}", self._buses[row["bus_id"]]
            export = self._mw(row, "p0") - np.nan_to_num(made.get(row["id"], 0))
            name = row["pairing_key"] or _name(row)
            self._buses[far] = Bus(name, near.kv, near.station, export, False)
            limit, ends = self._limit((row["id"], "NONE", row["bus_id"])), (row["bus_id"], far)
            self._add(_name(row), ends, row["x"], limit, row["p"], self._saved_flows(row))
        if closed:
            self._model.notes.append(f"{len(closed)} boundary line(s) get a node at the far end")

    def _add_injections(self) -> None:
        self._model.generators = [
            Generator(row["bus_id"], self._mw(row, "target_p"), row["max_p"])
            for row in self._rows("generators") + self._rows("batteries")
            if row["bus_id"]
        ]
        loads = [row for row in self._rows("loads") if row["bus_id"]]
        for row in loads:
            self._buses[row["bus_id"]].demand += self._mw(row, "p0")
        if loads and not any(row["p0"] for row in loads):
            raise UserError(f"{self._model.origin}: no load draws power; {_NEEDS_POWERS}")
        shunts = [row for row in self._rows("shunt_compensators") if row["bus_id"]]
        self._model.shunt_mw = sum(row["g"] * self._buses[row["bus_id"]].kv ** 2 for row in shunts)

    def _add_converters(self) -> None:
        notes = self._model.notes
        converters = self._rows("vsc_converter_stations") + self._rows("lcc_converter_stations")
        running = {x["id"]: x for x in converters if x["bus_id"] and math.isfinite(x["p"])}
        for row in running.values():
            self._buses[row["bus_id"]].demand += row["p"]
        if running:
            mw = sum(max(row["p"], 0) for row in running.values())
            notes.append(
                f"{len(running)} HVDC converters count as fixed loads or infeeds, carrying "
                f"{mw:.6g} MW"
            )
        for line in self._rows("hvdc_lines"):
            ends = [running.get(line[f"converter_station{side}_id"]) for side in (1, 2)]
            carried = all(end and end["p"] for end in ends)
            if line["connected1"] and line["connected2"] and line["target_p"] and not carried:
                notes.append(
                    f"the {line['target_p']:g} MW of HVDC line {_name(line)} are left out, as "
                    "pypowsybl finds no flow at one of its ends"
                )
        if self._rows("dc_nodes"):
            held = self._rows("voltage_source_converters")
            mw = sum(abs(row["target_p"]) for row in held if row["control_mode"] != "V_DC")
            size = f", with set points of {mw:g} MW," if mw > 0 else ""
            notes.append(f"the converters of its detailed DC grid{size} are left out")

    def _mw(self, row: Row, column: str) -> float:
        if not math.isfinite(row[column]):
            raise UserError(f"{self._model.origin}: {_name(row)!r} has no power; {_NEEDS_POWERS}")
        return float(row[column])


def _name(row: Row) -> str:
    return str(row["name"] or row["id"])
