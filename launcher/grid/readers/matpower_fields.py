"""A case from the fields of MATPOWER's struct, whether a .m or a .mat file held them."""

from collections.abc import Mapping

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, RATE_A, T_BUS

from launcher.grid.case import Case, Matrix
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
}
_DC_LINE_STATUS, _DC_LINE_MW = 2, 3
# PowerModels' columns: from, to, P, Q, closed, a rating if there are seven, and in service.
_SWITCH_CLOSED, _SWITCH_RATING, _RATED_SWITCH_COLUMNS = 4, 5, 7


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
    return Case(origin, base_mva.item(), bus, gen, branch, tuple(notes))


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
