"""A case from the fields of MATPOWER's struct, whether a .m or a .mat file held them."""

import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, PF, PT, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, GS, NONE, PD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG
from scipy.io import loadmat

from launcher.grid.case import Case, Matrix
from launcher.grid.readers.formats import PANDAPOWER_ADVICE
from launcher.grid.readers.model import distinct, line_name, node_name
from launcher.grid.readers.solved_flows import balance_notes, flows_between, last_place
from node.errors import UserError

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_READ = {*_REQUIRED, "dcline", "switch"}
_NO_POWER = {
    "version",
    "gencost",
    "dclinecost",
    "areas",
    "reserves",
    "softlims",
    "if",
    "success",
    "et",
    "f",
    "branch_g",  # pandapower's iron losses
}
_DC_LINE_STATUS, _DC_LINE_MW = 2, 3
# PowerModels' columns: from, to, P, Q, closed, a rating if there are seven, and in service.
_SWITCH_CLOSED, _SWITCH_RATING, _RATED_SWITCH_COLUMNS = 4, 5, 7
_STORAGE_MW = 1
# Tables that only pandapower writes, and its rating for a branch that it was given none for.
_PANDAPOWER_TABLES, _PANDAPOWER_RATING = {"internal", "bus_dc", "svc", "ssc", "tcsc"}, 100


def case_of(fields: Mapping[str, Matrix], origin: str, struct: str = "mpc") -> Case:
    for field in _REQUIRED:
        if field not in fields:
            raise UserError(f"{origin}: {struct}.{field} is missing; is this a MATPOWER case?")
    base_mva, bus, gen, branch = (fields[field] for field in _REQUIRED)
    if base_mva.size != 1:
        raise UserError(f"{origin}: {struct}.baseMVA must be one number")
    notes = []
    dc_lines = fields.get("dcline", np.empty((0, 0)))
    if dc_lines.shape[1] > _DC_LINE_MW and (in_service := dc_lines[:, _DC_LINE_STATUS] != 0).any():
        notes.append(
            f"{in_service.sum()} HVDC lines carry nothing here, as in MATPOWER by default; "
            f"the file has {abs(dc_lines[in_service, _DC_LINE_MW]).sum():g} MW on them"
        )
    if "switch" in fields and fields["switch"].size and branch.shape[1] > BR_STATUS:
        switches = _as_branches(fields["switch"], branch.shape[1], f"{origin}: {struct}.switch")
        notes.append(f"{len(switches)} closed switch(es) count as lines")
        branch = np.vstack([branch, switches])
    others = {name.partition(".")[0] for name, matrix in fields.items() if matrix.size > 1}
    if unread := sorted(others - _READ - _NO_POWER):
        listed = ", ".join(f"{struct}.{name}" for name in unread)
        notes.append(f"{listed}: not read, so any power that is given there is left out")
        if "storage" in unread and fields["storage"].shape[1] > _STORAGE_MW:
            notes[-1] += f" ({abs(fields['storage'][:, _STORAGE_MW]).sum():g} MW of storage)"
    case = Case(origin, base_mva.item(), bus, gen, branch, tuple(notes))
    if _PANDAPOWER_TABLES.intersection(fields):
        case = _without_pandapowers_ratings(case)
    return replace(case, notes=(*case.notes, *solution_notes(case)))


def with_labels(case: Case, buses: Sequence[str], branches: Sequence[str]) -> Case:
    """From `bus_name` and `branch_name`, if they have a name for each row."""
    if len(buses) == len(case.bus):
        case = replace(case, bus_aliases=distinct(map(node_name, buses), "-"))
    if len(branches) == len(case.branch) and all(map(str.strip, branches)):
        case = replace(case, branch_aliases=distinct(map(line_name, branches), "/"))
    return case


def _without_pandapowers_ratings(case: Case) -> Case:
    """Where only some branches have that rating, it may be their true one."""
    suspect = case.branch[:, RATE_A] == _PANDAPOWER_RATING
    if not suspect.any():
        return case
    branch = case.branch.copy()
    branch[:, RATE_A] *= not suspect.all()
    note = (
        f"{suspect.sum()} of {len(suspect)} branches have a rating of {_PANDAPOWER_RATING}, which "
        f"is pandapower's placeholder and {'is ignored' if suspect.all() else 'may be wrong'}; "
        f"for the true ratings, {PANDAPOWER_ADVICE}"
    )
    return replace(case, branch=branch, notes=(*case.notes, note))


def _as_branches(switches: Matrix, columns: int, place: str) -> Matrix:
    if switches.shape[1] not in (_RATED_SWITCH_COLUMNS - 1, _RATED_SWITCH_COLUMNS):
        raise UserError(f"{place} needs the columns from, to, P, Q, closed, rating and in service")
    closed = switches[(switches[:, _SWITCH_CLOSED] != 0) & (switches[:, -1] != 0)]
    branches = np.zeros((len(closed), columns))
    branches[:, [F_BUS, T_BUS]] = closed[:, :2]
    branches[:, BR_STATUS] = 1
    if switches.shape[1] == _RATED_SWITCH_COLUMNS:
        branches[:, RATE_A] = closed[:, _SWITCH_RATING]
    return branches


@np.errstate(all="ignore")
def solution_notes(case: Case) -> list[str]:
    """By its columns PF and PT if it has them, or else by its voltages."""
    bus, gen = case.bus, case.gen[case.gen[:, GEN_STATUS] > 0]
    order = np.argsort(bus[:, BUS_I])
    sites = order[np.searchsorted(bus[order, BUS_I], gen[:, GEN_BUS])]
    ends = order[np.searchsorted(bus[order, BUS_I], case.branch[:, [F_BUS, T_BUS]])]
    closed = (case.branch[:, BR_STATUS] > 0) & (bus[ends, BUS_TYPE] != NONE).all(axis=1)
    branch, ends = case.branch[closed], ends[closed]
    if branch.shape[1] > PT and branch[:, [PF, PT]].any():
        flows = np.column_stack([branch[:, [PF, PT]], np.zeros(len(branch))])
    else:
        first, second = (bus[:, VM] * np.exp(1j * np.radians(bus[:, VA])))[ends.T]
        first /= np.where(branch[:, TAP], branch[:, TAP], 1)
        # Many published cases were solved without their phase shifts.
        first[branch[:, SHIFT] != 0] = np.nan
        impedance = branch[:, BR_R] + 1j * branch[:, BR_X]
        rounding = last_place(bus[:, VA]), last_place(bus[:, VM])
        flows = flows_between(first, second, impedance, *rounding) * case.base_mva
    drawn = bus[:, PD] + bus[:, GS] * bus[:, VM] ** 2 - np.bincount(sites, gen[:, PG], len(bus))
    drawn[bus[:, BUS_TYPE] == NONE] = np.nan
    names = [f"bus{int(number)}" for number in bus[:, BUS_I]]
    return balance_notes(names, bus[:, BUS_TYPE] == REF, drawn, ends, flows)


def read_mat(data: bytes, origin: str) -> Case:
    """A MATPOWER case in MATLAB's binary format."""
    if data.startswith(b"MATLAB 7.3"):
        raise UserError(f"{origin}: a .mat file of version 7.3; save it again with save -v7")
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data))
    except Exception as error:  # scipy raises many kinds for a damaged file
        raise UserError(f"{origin}: not a whole .mat file: {error}") from None
    cases = {name: value for name, value in variables.items() if _is_case(value)}
    if len(cases) > 1:
        raise UserError(f"{origin}: holds several cases ({', '.join(cases)}); save one alone")
    for name, struct in cases.items():
        fields = {key: struct[key].item() for key in struct.dtype.names}
        buses, branches = (_texts(fields.get(f"{kind}_name")) for kind in ("bus", "branch"))
        return with_labels(case_of(_matrices(fields), origin, name), buses, branches)
    return case_of(_matrices(variables), origin)  # older files hold the matrices side by side


def _texts(cells: Any) -> list[str]:
    is_cell_array = isinstance(cells, np.ndarray) and cells.dtype == object
    return ["".join(map(str, np.ravel(each))) for each in cells.ravel()] if is_cell_array else []


def _is_case(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())


def _matrices(fields: dict[str, Any]) -> dict[str, Any]:
    """Whatever is not a matrix of numbers becomes an empty one."""
    return {
        name: value.real.astype(float)
        if isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biufc"
        else np.empty((0, 0))
        for name, value in fields.items()
    }
