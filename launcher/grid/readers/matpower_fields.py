"""A case from the fields of MATPOWER's struct, whether a .m or a .mat file held them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, RATE_A, T_BUS

from launcher.grid.case import Case, Matrix
from launcher.grid.readers.formats import PANDAPOWER_ADVICE
from launcher.grid.readers.matpower_solution import solution_notes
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
