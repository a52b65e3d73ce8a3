"""A day's demand in quarter-hours: our synthetic curve, or the user's own."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from launcher.grid.case import Matrix
from launcher.grid.curve_days import one_day
from node.errors import UserError
from node.sources.tables.headers import Wanted
from node.sources.tables.table import Table, read_wanted
from node.sources.tables.timeline import TIME_COLUMNS
from node.system.text import MIB, read_text

STEP_MINUTES = 15
_MAX_CURVE_BYTES = 16 * MIB
# The second row is ENTSO-E's and Elia's. None of them matches a forecast.
_DEMAND = (
    "demandmw", "load", "loadmw", "mw", "power", "powermw",
    "actual(total)?load.*", "totalload(value)?(mw)?", "(elia)?gridload",
    "value",
)  # fmt: skip
_AREA = ("areadisplayname", "areaname", "countrycode", "country", "mapcode", "areacode")
_AREAS_SHOWN = 8


@dataclass(frozen=True)
class Curve:
    label: str
    demand: Matrix  # per quarter-hour, with a mean of 1


def synthetic_curve() -> Curve:
    """Made up, not measured: a winter weekday's night trough, daytime plateau and evening peak."""
    hours = np.arange(0, 24, STEP_MINUTES / 60)

    def bump(centre: float, width: float) -> Matrix:
        away = (hours - centre + 12) % 24 - 12
        return np.asarray(np.exp(-((away / width) ** 2)))

    demand = 0.62 + 0.22 * bump(9, 2.2) + 0.30 * bump(13.5, 4.5) + 0.36 * bump(19, 3)
    return Curve("synthetic curve", demand / demand.mean())


def load_curve(
    path: Path, day: int | None = None, decimal: str | None = None, area: str | None = None
) -> Curve:
    """One day of a file, from midnight."""
    text = read_text(path, _MAX_CURVE_BYTES, fallback=True)
    wanted = Wanted({"demand": _DEMAND}, ["demand"], {**TIME_COLUMNS, "area": _AREA})
    table = _one_area(read_wanted(text, str(path), wanted, decimal), area)
    rows, step = one_day(table, day)
    demand = np.array([table.number(row, "demand") for row in rows])
    if not (demand.min() >= 0 and 0 < demand.mean() < np.inf):
        raise UserError(f"{path}: demand must be finite, never negative, and not all zero")
    quarters = np.arange(0, len(rows) * step, STEP_MINUTES)
    demand = np.interp(quarters, np.arange(len(rows)) * step, demand)
    return Curve(path.name, demand / demand.mean())


def _one_area(table: Table, area: str | None) -> Table:
    areas = sorted({row.cells.get("area", "") for row in table.rows} - {""})
    if area is None and len(areas) <= 1:
        return table
    if area not in areas:
        listed = ", ".join(repr(each[:40]) for each in areas[:_AREAS_SHOWN]) or "it has none"
        more = ", …" if len(areas) > _AREAS_SHOWN else ""
        raise UserError(f"{table.origin}: pick one of its areas with --area: {listed}{more}")
    return replace(table, rows=[row for row in table.rows if row.cells["area"] == area])
