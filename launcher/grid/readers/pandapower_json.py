"""pandapower's own JSON. It works out the impedances, and we take the rest from its tables."""

import json
import logging
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from launcher.grid.case import Case, Matrix, TapChanger, is_placeholder
from launcher.grid.readers.model import Branch, Bus, Generator, NetworkModel
from node.errors import UserError

logging.getLogger("pandapower").setLevel(logging.CRITICAL)

import pandapower  # noqa: E402
from pandapower.converter.pypower import to_ppc  # noqa: E402
from pandapower.pd2ppc import _pd2ppc  # noqa: E402
from pandapower.pypower import idx_brch, idx_bus  # noqa: E402

Row = dict[str, Any]
_PLANTS = "ext_grid", "gen", "sgen"
_UNREAD = "svc", "ssc", "vsc", "tcsc", "line_dc", "asymmetric_load", "asymmetric_sgen"
_MOST_PARALLEL = _MOST_POSITIONS = 200


def read_pandapower(text: str, origin: str) -> Case:
    try:
        with warnings.catch_warnings(action="ignore"):
            net = pandapower.from_json_string(_tables_alone(text), convert=True)
            return _Conversion(net, origin).model.case()
    except UserError:
        raise
    except Exception as error:  # it raises many kinds for a table that lacks something
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        raise UserError(f"{origin}: pandapower cannot read it: {cause}") from None


def _tables_alone(text: str) -> str:
    """pandapower would import and build whatever class a file names, such as a controller."""
    document = json.loads(text)
    held = document.get("_object", document)
    kept: dict[str, object] = {}
    for name, value in (json.loads(held) if isinstance(held, str) else held).items():
        is_table = isinstance(value, dict) and value.get("_class") == "DataFrame"
        if is_table and str(value["_object"]).startswith("{") and "_module" not in value["_object"]:
            shape = {key: value[key] for key in ("_object", "orient", "dtype") if key in value}
            kept[name] = {"_module": "pandas.core.frame", "_class": "DataFrame", **shape}
        elif isinstance(value, int | float) or name.endswith("version"):
            kept[name] = value if isinstance(value, int | float) else str(value)
    net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}
    return json.dumps(net)


def _rows(net: Any, table: str, running: bool = True) -> list[Row]:
    rows = net[table].rename_axis("index").reset_index().to_dict("records") if table in net else []
    return [row for row in rows if not running or row.get("in_service", True)]


def _number(row: Row, column: str, default: float) -> float:
    value = row.get(column)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else default


def _name(row: Row, kind: str) -> str:
    name = row.get("name")
    return name if isinstance(name, str) and name.strip() else f"{kind}{row['index']}"


class _Conversion:
    def __init__(self, net: Any, origin: str) -> None:
        self._net, self.model = net, NetworkModel(origin, float(net.sn_mva))
        plants = [(table, row) for table in _PLANTS for row in _rows(net, table)]
        links = _rows(net, "dcline")
        self._prepare()
        to_ppc(net, calculate_voltage_angles=True, init="flat", mode="pf", check_connectivity=False)
        whole, _ = _pd2ppc(net)  # with the options that are set now, and what is out of service
        self._row_of = net._pd2ppc_lookups["bus"]
        self._add_buses(whole["bus"].real)
        self._add_branches(whole["branch"].real)
        for table, row in plants:
            self._add_plant(table, row)
        self._add_links(links)
        if unread := [table for table in _UNREAD if _rows(net, table)]:
            self.model.notes.append(f"net.{', net.'.join(unread)}: left out, with any power there")

    def _prepare(self) -> None:
        """Each parallel circuit gets a row, since one can trip without the others."""
        net = self._net
        for kind, table in (("l", "line"), ("t", "trafo")):
            switches = net.switch[net.switch.et == kind]
            net[table].loc[switches.element[~switches.closed], "in_service"] = False
            net.switch = net.switch.drop(switches.index)
            net[table]["name"] = [_name(row, table) for row in _rows(net, table, running=False)]
            circuits = net[table].parallel.clip(1, _MOST_PARALLEL)
            net[table] = net[table].loc[net[table].index.repeat(circuits)].assign(parallel=1)
            net[table] = net[table].reset_index(drop=True)
        for table in ("line", "trafo", "trafo3w"):
            net[table]["max_loading_percent"] = 100.0
        for table in ("sgen", "dcline"):
            net[table]["in_service"] = False

    def _key(self, bus: int) -> str:
        return str(self._row_of[bus])

    def _add_buses(self, matrix: Matrix) -> None:
        net, first = self._net, dict[str, Row]()
        for row in _rows(net, "bus"):
            first.setdefault(self._key(row["index"]), row)
        station = {key: key for key in first}
        for row in _rows(net, "trafo", False) + _rows(net, "trafo3w", False):
            keys = [self._key(row[end]) for end in ("hv_bus", "mv_bus", "lv_bus") if end in row]
            joined = [station[key] for key in keys if key in station]
            station = {key: joined[0] if at in joined else at for key, at in station.items()}
        for key, row in first.items():
            own, zone = matrix[int(key)], row.get("zone")
            self.model.buses[key] = Bus(
                _name(row, "bus"), row["vn_kv"], station[key], own[idx_bus.PD],
                solved_mw=math.nan, demand_mvar=own[idx_bus.QD], shunt_mvar=own[idx_bus.BS],
                area=zone if isinstance(zone, str) else f"{_number(row, 'zone', 1):g}",
                voltage_range=(_number(row, "min_vm_pu", 0), _number(row, "max_vm_pu", 0)),
            )  # fmt: skip
            self.model.shunt_mw += own[idx_bus.GS]

    def _add_branches(self, matrix: Matrix) -> None:
        model = self.model
        for name, row, own in self._named(matrix):
            a, b = (str(int(own[end])) for end in (idx_brch.F_BUS, idx_brch.T_BUS))
            if "mv_bus" in row and row["in_service"]:
                star, beside = (b, a) if a in model.buses else (a, b)
                if beside in model.buses and star not in model.buses:
                    model.add_star(star, _name(row, "trafo3w"), row["vn_hv_kv"], beside)
            if not (a in model.buses and b in model.buses):
                model.add_open(name)
                continue
            near = complex(own[idx_brch.BR_G], own[idx_brch.BR_B]) / 2
            far = near + complex(own[idx_brch.BR_G_ASYM], own[idx_brch.BR_B_ASYM]) / 2
            is_rated = not is_placeholder(_number(row, "max_i_ka", 1))
            ratio, degrees = own[idx_brch.TAP] * ("hv_bus" in row), own[idx_brch.SHIFT]
            branch = Branch(
                name, (a, b), own[idx_brch.BR_X], np.nan_to_num(own[idx_brch.RATE_A]) * is_rated,
                ratio, degrees, resistance=own[idx_brch.BR_R], shunts=(near, far),
                tap_changer=None if "mv_bus" in row else _tap_changer(row, ratio, degrees),
            )  # fmt: skip
            if own[idx_brch.BR_STATUS]:
                model.branches.append(branch)
            else:
                model.add_open(name, branch)
        model.note_stars()

    def _named(self, matrix: Matrix) -> Iterator[tuple[str, Row, Matrix]]:
        for table, (start, _) in self._net._pd2ppc_lookups["branch"].items():
            rows = _rows(self._net, table, running=False)
            if table in ("line", "trafo", "impedance"):
                yield from ((_name(x, table), x, matrix[start + i]) for i, x in enumerate(rows))
            elif table == "trafo3w":
                for i, row in enumerate(3 * rows):
                    name = f"{_name(row, table)} winding {1 + i // len(rows)}"
                    yield name, row, matrix[start + i]
            elif table == "switch":
                self.model.notes.append("switches with an impedance are taken as open")

    def _add_plant(self, table: str, row: Row) -> None:
        if (key := self._key(row["bus"])) not in self.model.buses:
            return
        mw, mvar = (_number(row, x, 0) * _number(row, "scaling", 1) for x in ("p_mw", "q_mvar"))
        largest = _number(row, "max_p_mw", math.inf if table == "ext_grid" else mw)
        mvar_range = _number(row, "min_q_mvar", -math.inf), _number(row, "max_q_mvar", math.inf)
        set_point = 0 if table == "sgen" else _number(row, "vm_pu", 1)
        self.model.generators.append(Generator(key, mw, largest, mvar, mvar_range, set_point))
        self.model.slacks += [key] * bool(table == "ext_grid" or row.get("slack"))

    def _add_links(self, links: list[Row]) -> None:
        buses = self.model.buses
        for row in links:
            sent, ends = abs(row["p_mw"]), [self._key(row[x]) for x in ("from_bus", "to_bus")]
            arrives = sent * (1 - row["loss_percent"] / 100) - row["loss_mw"]
            if all(end in buses for end in ends):
                sender, receiver = ends if row["p_mw"] >= 0 else ends[::-1]
                buses[sender].demand += sent
                buses[receiver].demand -= arrives
                draws = [(sender, sent), (receiver, -arrives)]
                self.model.links.append((_name(row, "dcline"), draws))
        if links:
            self.model.notes.append(f"{len(links)} DC line(s) count as fixed loads and infeeds")


def _tap_changer(row: Row, ratio: float, degrees: float) -> TapChanger | None:
    low, high, now, neutral = (
        _number(row, f"tap_{each}", math.nan) for each in ("min", "max", "pos", "neutral")
    )
    if not (0 < high - low < _MOST_POSITIONS and math.isfinite(now + neutral)):
        return None
    positions, sense = np.arange(low, high + 1), 1 if row.get("tap_side") == "hv" else -1
    if row.get("tap_changer_type") == "Ideal":
        shifts = degrees + sense * _number(row, "tap_step_degree", 0) * (positions - now)
        return TapChanger(int(low), tuple(shifts.tolist()), shifts=True)
    step = _number(row, "tap_step_percent", 0) / 100
    factors = (1 + step * (positions - neutral)) / (1 + step * (now - neutral))
    return TapChanger(int(low), tuple((ratio * factors**sense).tolist()))
