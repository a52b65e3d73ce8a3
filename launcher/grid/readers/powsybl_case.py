"""pypowsybl's network as a model of our own."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from launcher.grid.case import Case, Matrix, TapChanger, is_placeholder
from launcher.grid.readers.model import Branch, Bus, Generator, NetworkModel
from launcher.grid.readers.powsybl_solution import BASE_MVA, Row, Solution, rows_of
from node.errors import UserError
from node.sources.base.values import amperes_as_mw

_PERMANENT = -1  # a limit's duration
_NEEDS_POWERS = "a CGMES model needs its SSH profile"
_SIDES = {1: "ONE", 2: "TWO", 3: "THREE"}


class _Circuit(NamedTuple):
    """In ohms and siemens, on the side of its second end."""

    impedance: complex
    shunts: tuple[complex, complex]
    ratio: float | None = None  # of a transformer's second voltage to its first
    degrees: float = 0.0

    @classmethod
    def of_line(cls, row: Row) -> "_Circuit":
        shunts = complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"])
        return cls(complex(row["r"], row["x"]), shunts)

    @classmethod
    def of_halves(cls, *halves: Row) -> "_Circuit":
        """A boundary line has its shunt on the side of its own grid."""
        near, far, *_ = *(complex(each["g"], each["b"]) for each in halves), 0j
        return cls(sum((complex(each["r"], each["x"]) for each in halves), 0j), (near, far))

    @classmethod
    def of_winding(cls, row: Row, leg: int | str = "") -> "_Circuit":
        r, x, g, b = (row[f"{name}{leg}_at_current_tap"] for name in "rxgb")
        return cls(complex(r, x), (complex(g, b), 0), row[f"rho{leg}"], row[f"alpha{leg}"])


class Conversion:
    """Call it after pypowsybl's own DC flow, whose results it reads."""

    def __init__(
        self, network: Any, origin: str, slacks: Collection[str], saved: Solution | None = None
    ) -> None:
        self._network, self._saved = network, saved
        self._merged = len(network.get_sub_networks()) > 0
        self._model = model = NetworkModel(origin, BASE_MVA)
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
        self._tap_changers = dict(_tap_changers(network))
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
        countries = {row["id"]: row["country"] for row in self._rows("substations")}
        areas = {x["voltage_level_id"]: x["id"] for x in self._rows("areas_voltage_levels")}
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
            bus = Bus(name, level["nominal_v"], station or f"at {row['id']}", demand)
            bus.area = areas.get(level["id"]) or countries.get(station, "")
            low, high = (level[f"{x}_voltage_limit"] / bus.kv for x in ("low", "high"))
            bus.voltage_range = low, high
            yield row["id"], bus

    def _ratings(self, *terminals: tuple[str, str, str]) -> tuple[float, float, float]:
        """The lowest at these elements, sides and buses: permanent, and for a long and a short
        time. 0 where there is none."""
        permanent, long, short = [], [], []
        for element, side, bus in terminals:
            rows, temporary = self._limits[element, side], []
            for row in [row for row in rows if row["selected"]] or rows:
                if is_placeholder(value := row["value"]):
                    continue
                mw = (
                    amperes_as_mw(value, self._buses[bus].kv) if row["type"] == "CURRENT" else value
                )
                if row["acceptable_duration"] != _PERMANENT:
                    temporary.append(mw)
                    continue
                permanent.append(mw)
                if not row["selected"]:
                    self._unselected.add(terminals[0][0])
            long += sorted(temporary)[:1]
            short += sorted(temporary)[-1:]
        return min(permanent, default=0.0), min(long, default=0.0), min(short, default=0.0)

    def _branch(
        self,
        name: str,
        ends: tuple[str, str],
        circuit: _Circuit,
        ratings: tuple[float, float, float],
        changer: TapChanger | None = None,
    ) -> Branch:
        first, second = (self._buses[end].kv for end in ends)
        ohms, (near, far) = second * second / BASE_MVA, circuit.shunts
        # In p.u., a line between two nominal voltages has a ratio too.
        tap = second / (first * (circuit.ratio or 1)) if circuit.ratio or first != second else 0
        if changer and not changer.shifts:
            changer = changer._replace(settings=tuple(tap * each for each in changer.settings))
        return Branch(
            name, ends, circuit.impedance.imag / ohms, ratings[0], tap, -circuit.degrees,
            resistance=circuit.impedance.real / ohms, shunts=(near * ohms, far * ohms),
            emergency_mw=ratings[1:], tap_changer=changer,
        )  # fmt: skip

    def _add(self, branch: Branch, their_flow: float, saved: tuple[float, ...]) -> None:
        self._model.branches.append(branch._replace(solved=saved))
        self._their_flows.append(their_flow)

    def _saved_flows(self, row: Row, leg: int = 0) -> tuple[float, ...]:
        return (self._saved.flows if self._saved else {}).get((row["id"], leg), (math.nan,) * 3)

    def _add_two_ended(self) -> None:
        merged = {row["id"]: row["bus_id"] for row in self._rows("bus_breaker_view_buses")}
        sole: dict[str, str] = {}  # by voltage level
        for bus in self._rows("buses"):
            sole[bus["voltage_level_id"]] = "" if bus["voltage_level_id"] in sole else bus["id"]
        for row in self._rows("lines") + self._rows("2_windings_transformers"):
            a, b = (
                row[f"bus{k}_id"]
                or merged.get(row[f"bus_breaker_bus{k}_id"])
                or sole.get(row[f"voltage_level{k}_id"], "")
                for k in (1, 2)
            )
            if not (a and b):
                self._model.add_open(_name(row))
                continue
            circuit = _Circuit.of_winding(row) if "rho" in row else _Circuit.of_line(row)
            ratings = self._ratings((row["id"], "ONE", a), (row["id"], "TWO", b))
            changer = self._tap_changers.get((row["id"], ""))
            branch = self._branch(_name(row), (a, b), circuit, ratings, changer)
            if row["bus1_id"] and row["bus2_id"]:
                self._add(branch, row["p1"], self._saved_flows(row))
            else:
                self._model.add_open(branch.name, branch)

    def _add_windings(self) -> None:
        for row in self._rows("3_windings_transformers"):
            star = f"star {row['id']}"
            for leg, side in _SIDES.items():
                name = f"{_name(row)} winding {leg}"
                if bus := row[f"bus{leg}_id"]:
                    self._model.add_star(star, _name(row), row["rated_u0"], bus)
                    branch = self._branch(
                        name, (bus, star), _Circuit.of_winding(row, leg),
                        self._ratings((row["id"], side, bus)),
                        self._tap_changers.get((row["id"], side)),
                    )  # fmt: skip
                    self._add(branch, row[f"p{leg}"], self._saved_flows(row, leg))
                else:
                    self._model.add_open(name)
        self._model.note_stars()

    def _add_boundaries(self) -> None:
        halves = {row["id"]: row for row in self._rows("boundary_lines")}
        loose = [row for row in halves.values() if not row["paired"]]
        self._model.open_branches += [_name(row) for row in loose if not row["bus_id"]]
        for tie in self._rows("tie_lines"):
            a, b = (halves[tie[f"boundary_line{side}_id"]] for side in (1, 2))
            if a["bus_id"] and b["bus_id"]:
                ratings = self._ratings(*((x["id"], "NONE", x["bus_id"]) for x in (a, b)))
                ends, circuit = (a["bus_id"], b["bus_id"]), _Circuit.of_halves(a, b)
                saved = self._saved_flows(a)[0], self._saved_flows(b)[0], 0
                self._add(self._branch(_name(tie), ends, circuit, ratings), a["p"], saved)
            else:
                self._model.add_open(_name(tie))
        made = {row["id"]: row for row in self._rows("boundary_lines_generation")}
        closed = [row for row in loose if row["bus_id"]]
        for row in closed:
            far, near = f"beyond {row['id']}", self._buses[row["bus_id"]]
            mw, mvar = (np.nan_to_num(made.get(row["id"], {}).get(f"target_{x}", 0)) for x in "pq")
            self._buses[far] = Bus(
                row["pairing_key"] or _name(row), near.kv, near.station, self._mw(row, "p0") - mw,
                False, demand_mvar=row["q0"] - mvar, area=near.area,
            )  # fmt: skip
            ratings, ends = self._ratings((row["id"], "NONE", row["bus_id"])), (row["bus_id"], far)
            branch = self._branch(_name(row), ends, _Circuit.of_halves(row), ratings)
            self._add(branch, row["p"], self._saved_flows(row))
        if closed:
            self._model.notes.append(f"{len(closed)} boundary line(s) get a node at the far end")

    def _add_injections(self) -> None:
        for row in self._rows("generators") + self._rows("batteries"):
            if row["bus_id"]:
                self._add_source(row, self._mw(row, "target_p"), row["max_p"])
        for row in self._rows("static_var_compensators"):
            if row["bus_id"] and row["regulating"]:
                self._add_compensator(row, drawn_mvar=row["target_q"])
        loads = [row for row in self._rows("loads") if row["bus_id"]]
        for row in loads:
            self._buses[row["bus_id"]].demand += self._mw(row, "p0")
            self._buses[row["bus_id"]].demand_mvar += row["q0"]
        if loads and not any(row["p0"] for row in loads):
            raise UserError(f"{self._model.origin}: no load draws power; {_NEEDS_POWERS}")
        for row in self._rows("shunt_compensators"):
            if bus := self._buses.get(row["bus_id"]):
                self._model.shunt_mw += row["g"] * bus.kv**2
                bus.shunt_mvar += row["b"] * bus.kv**2

    def _add_source(self, row: Row, mw: float, largest_mw: float) -> None:
        squared = self._buses[row["bus_id"]].kv ** 2  # a compensator's range is in siemens
        lowest, highest = (
            row.get(f"{side}_q_at_target_p", row.get(f"b_{side}", math.nan) * squared)
            for side in ("min", "max")
        )
        mvar_range = np.fmax(lowest, -math.inf), np.fmin(highest, math.inf)
        mvar, set_point = np.nan_to_num(row["target_q"]), self._set_point(row)
        self._model.generators.append(
            Generator(row["bus_id"], mw, largest_mw, mvar, mvar_range, set_point)
        )

    def _add_compensator(self, row: Row, drawn_mvar: float) -> None:
        if self._set_point(row):
            self._add_source(row, 0, 0)
        else:
            self._buses[row["bus_id"]].demand_mvar += np.nan_to_num(drawn_mvar)

    def _set_point(self, row: Row) -> float:
        """One that holds another bus's voltage is taken to hold its own as it was solved."""
        own = row["bus_id"]
        if not row.get("voltage_regulator_on", row.get("regulation_mode") == "VOLTAGE"):
            return 0.0
        held = row.get("regulated_bus_id") or own
        if held != own and self._saved and (kv := self._saved.kv_at(own)) > 0:
            return kv / self._buses[own].kv
        return float(np.nan_to_num(row.get("target_v", 0) / self._buses[held].kv))

    def _add_converters(self) -> None:
        notes = self._model.notes
        converters = self._rows("vsc_converter_stations") + self._rows("lcc_converter_stations")
        running = {x["id"]: x for x in converters if x["bus_id"] and math.isfinite(x["p"])}
        for row in running.values():
            self._buses[row["bus_id"]].demand += row["p"]
            if factor := row.get("power_factor"):
                self._add_compensator(row, abs(row["p"] * math.tan(math.acos(factor))))
            else:
                self._add_compensator(row, -row.get("target_q", 0))
        if running:
            mw = sum(max(row["p"], 0) for row in running.values())
            notes.append(
                f"{len(running)} HVDC converters count as fixed loads or infeeds, carrying "
                f"{mw:.6g} MW"
            )
        for line in self._rows("hvdc_lines"):
            ends = [running.get(line[f"converter_station{side}_id"]) for side in (1, 2)]
            carried = all(end and end["p"] for end in ends)
            if carried:
                draws = [(end["bus_id"], end["p"]) for end in ends if end]
                self._model.links.append((_name(line), draws))
            elif line["connected1"] and line["connected2"] and line["target_p"]:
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


def _tap_changers(network: Any) -> Iterator[tuple[tuple[str, str], TapChanger]]:
    """By transformer and side; of two there, the phase shifter last.

    A ratio's settings are multiples of the present one.
    """
    for kind in ("ratio", "phase"):
        steps = defaultdict(list)
        for step in rows_of(network, f"{kind}_tap_changer_steps"):
            steps[step["id"], step["side"]].append(step)
        for row in rows_of(network, f"{kind}_tap_changers"):
            own = sorted(steps[row["id"], row["side"]], key=lambda step: step["position"])
            now = own[row["tap"] - row["low_tap"]]["rho"]
            settings = tuple(-x["alpha"] if kind == "phase" else now / x["rho"] for x in own)
            yield (row["id"], row["side"]), TapChanger(row["low_tap"], settings, kind == "phase")


def _name(row: Row) -> str:
    return str(row["name"] or row["id"])
