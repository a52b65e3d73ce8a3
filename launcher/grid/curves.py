"""A day's demand in quarter-hours: our synthetic curve, or the user's own."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from launcher.grid.case import Matrix
from node.errors import UserError
from node.sources.tables import times
from node.sources.tables.headers import Wanted
from node.sources.tables.table import Row, Table, read_wanted
from node.sources.tables.times import DAY, HOUR, TIME_COLUMNS, Moment, second_passes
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
_DAY_MINUTES = DAY // 60
_Timed = list[tuple[Moment, Row]]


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


def one_day(table: Table, day: int | None) -> tuple[list[Row], int]:
    """Its rows from midnight, and the minutes between them. Days count from the earliest row."""
    days = _days(_in_order(table))
    if len(days) > 1 and len(days[-1]) == 1:
        days.pop()  # the closing midnight
    if (day is None and len(days) > 1) or (day or 1) > len(days):
        raise UserError(f"{table.origin}: holds {len(days)} days; pick one with --day, from 1")
    chosen = days[(day or 1) - 1]
    step = _usual_step(chosen)
    if not 0 < step <= 60:
        raise UserError(f"{table.origin}: needs a day of rows at a steady step of at most an hour")
    _check_whole(table, chosen, step)
    minutes = [_minute(moment) for moment, _ in chosen]
    # A last row at 24:00 shows that each stamp is the end of its period.
    first = 0 if chosen[-1][0].seconds == DAY else minutes.index(min(minutes))
    return [row for _, row in chosen[first:] + chosen[:first]], step


def _minute(moment: Moment) -> int:
    return int(moment.seconds // 60) % _DAY_MINUTES


def _usual_step(timed: _Timed) -> int:
    steps = Counter((_minute(b) - _minute(a)) % _DAY_MINUTES for (a, _), (b, _) in pairwise(timed))
    return steps.most_common(1)[0][0] if steps else 0


def _in_order(table: Table) -> _Timed:
    stamps, timed = times.stamps_of(table), []
    for row, stamp, moment in zip(table.rows, stamps, times.moments_in(table, stamps), strict=True):
        if moment is None:
            raise table.error(row, f"{stamp[:40]!r} has no time of day, such as 13:45")
        timed.append((moment, row))
    timed = times.without_skipped_hours(timed, "demand") or timed
    moments = [moment for moment, _ in timed]
    if moments[0].day or len(set(map(_minute, moments))) == len(moments):
        positions = list(map(Moment.position, moments, second_passes(moments, [""] * len(timed))))
        return [timed[i] for i in sorted(range(len(timed)), key=positions.__getitem__)]
    return timed[::-1] if _usual_step(timed) > _DAY_MINUTES / 2 else timed


def _days(timed: _Timed) -> list[_Timed]:
    first = timed[0][0]
    if first.day:
        days = groupby(timed, lambda each: (each[0].wall // 60 - first.wall // 60) // _DAY_MINUTES)
        return [list(rows) for _, rows in days]
    starts = [i for i, (moment, _) in enumerate(timed) if _minute(moment) == _minute(first)]
    return [timed[a:b] for a, b in pairwise([*starts, len(timed)])]


def _check_whole(table: Table, day: _Timed, step: int) -> None:
    clocks_changed = False
    for (earlier, _), (later, row) in pairwise(day):
        jump = (_minute(later) - _minute(earlier) - step) % _DAY_MINUTES
        if not jump:
            continue
        if later.offset is not None and earlier.offset is not None:
            is_change = (later.offset - earlier.offset) // 60 % _DAY_MINUTES == jump
        else:
            is_change = later.clocks_may_change and jump * 60 in (HOUR, DAY - HOUR)
        if clocks_changed or not is_change:
            if _minute(later) == _minute(earlier):
                raise table.error(row, "has the same time as another row")
            raise table.error(row, f"is not {step} minutes after the row before; is one missing?")
        clocks_changed = True
    if (_minute(day[-1][0]) + step - _minute(day[0][0])) % _DAY_MINUTES:
        raise UserError(
            f"{table.origin}: its {len(day)} rows of {step} minutes are not a whole day"
        )
