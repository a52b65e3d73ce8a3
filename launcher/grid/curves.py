"""A day's demand in quarter-hours: our synthetic curve, or the user's own."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from launcher.grid.case import Matrix
from node.errors import UserError
from node.tables.table import Row, Table, read_table
from node.text import MIB, read_text

STEP_MINUTES = 15
_DAY_MINUTES = 24 * 60
_MAX_CURVE_BYTES = 16 * MIB
_COLUMNS = {
    "timestamp": ("datetime", "time", "start", "date"),
    "demand": ("demandmw", "load", "loadmw", "mw", "power", "powermw", "value"),
}
_TIME = re.compile(
    r"(?<![\d:])(\d{1,2})[:h](\d\d)(?::\d\d(?:[.,]\d+)?)?\s*(?:([ap])\.?m\b)?", re.IGNORECASE
)
_DOTTED_TIME = re.compile(r"(?:^|[ T])(\d{1,2})\.(\d\d)(?:\.\d\d)?()$")
_COMPACT_TIME = re.compile(r"^(?:19|20)\d{6}[T _]?(\d\d)(\d\d)(?:\d\d)?()(?!\d)")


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


def load_curve(path: Path, day: int | None = None, decimal: str | None = None) -> Curve:
    """Only the time of day is read, so 01/02/2024 needs no guess about the month."""
    text = read_text(path, _MAX_CURVE_BYTES, fallback=True)
    table = read_table(text, str(path), _COLUMNS, ["demand"], decimal)
    timed = [(_minute_of_day(table, row), row) for row in table.rows]
    steps = np.diff([minute for minute, _ in timed]) % _DAY_MINUTES
    step = int(np.bincount(steps, minlength=1).argmax())
    if step > _DAY_MINUTES / 2:  # newest first
        timed, step = timed[::-1], _DAY_MINUTES - step
    if not 0 < step <= 60:
        raise UserError(f"{path}: needs a day of rows at a steady step of at most an hour")
    rows = _one_day(table, timed, step, day)
    demand = np.array([table.number(row, "demand") for row in rows])
    if not (demand.min() >= 0 and 0 < demand.mean() < np.inf):
        raise UserError(f"{path}: demand must be finite, never negative, and not all zero")
    quarters = np.arange(0, len(rows) * step, STEP_MINUTES)
    demand = np.interp(quarters, np.arange(len(rows)) * step, demand)
    return Curve(path.name, demand / demand.mean())


def _minute_of_day(table: Table, row: Row) -> int:
    text = row.cells["timestamp"]
    if time := _COMPACT_TIME.search(text) or _TIME.search(text) or _DOTTED_TIME.search(text):
        hour, minute, half = int(time[1]), int(time[2]), (time[3] or "").lower()
        if hour <= 24 and minute < 60:
            return ((hour % 12 + 12 * (half == "p") if half else hour) * 60 + minute) % _DAY_MINUTES
    elif re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's day number
        return round(float(text.replace(",", ".")) * _DAY_MINUTES) % _DAY_MINUTES
    elif re.fullmatch(r"\d{10}(\d{3})?", text):  # Unix seconds or milliseconds
        return int(text[:10]) // 60 % _DAY_MINUTES
    elif re.fullmatch(r"\D*\d.*\D\d+\D*", text):  # spreadsheets leave out the time at midnight
        return 0
    raise table.error(row, f"{text[:40]!r} has no time of day, such as 13:45")


def _one_day(table: Table, timed: list[tuple[int, Row]], step: int, day: int | None) -> list[Row]:
    starts = [i for i, (minute, _) in enumerate(timed) if minute == timed[0][0]]
    days = [timed[a:b] for a, b in zip(starts, [*starts[1:], len(timed)], strict=True)]
    if len(days) > 1 and len(days[-1]) == 1:
        days.pop()  # the closing midnight
    if (day is None and len(days) > 1) or (day or 1) > len(days):
        raise UserError(f"{table.origin}: holds {len(days)} days; pick one with --day, from 1")
    chosen = days[(day or 1) - 1]
    clock_changed = False
    for (earlier, _), (later, row) in pairwise(chosen):
        jump = (later - earlier - step) % _DAY_MINUTES
        # Clocks change at most once a day, by an hour, and at night.
        if jump and (clock_changed or jump not in (60, _DAY_MINUTES - 60) or later > 4 * 60):
            raise table.error(row, f"is not {step} minutes after the row before; is one missing?")
        clock_changed |= bool(jump)
    if (chosen[-1][0] + step - chosen[0][0]) % _DAY_MINUTES:
        raise UserError(
            f"{table.origin}: its {len(chosen)} rows of {step} minutes are not a whole day"
        )
    return [row for _, row in chosen]
