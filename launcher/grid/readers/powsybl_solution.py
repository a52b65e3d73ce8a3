"""The tables of pypowsybl's network, and the power flow that its file was saved with."""

import cmath
import math
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from launcher.grid.readers.solved_flows import flows_between, last_place

Row = dict[str, Any]
BASE_MVA = 100.0
_UNKNOWN = complex(math.nan)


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

    def kv_at(self, bus: str) -> float:
        return abs(self._voltages.get(bus, _UNKNOWN))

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
        impedance = complex(r, x) * BASE_MVA / kv**2
        flows = flows_between(near / kv, far / kv, impedance, self._degrees, self._kv / kv)
        leaks = g1 * abs(near) ** 2, row.get("g2", 0) * kv**2, 0
        return tuple(flows * BASE_MVA + np.array(leaks))


def _phasor(size: float, degrees: float) -> complex:
    return cmath.rect(size, math.radians(degrees)) if math.isfinite(size + degrees) else _UNKNOWN
