"""When each row of a table was measured."""

import re
from collections.abc import Sequence

from node.errors import UserError
from node.sources.tables.table import Row, Table
from node.sources.tables.times import DAY, HOUR, Moment, moments_of

TIME_COLUMNS = {
    "timestamp": ("datetime", "time", "step", "start", "mtu", "dateutc", "hour", "hourending"),
    "date": ("day",),
}
_BARE_TIME = re.compile(r"\d{1,2}[AB]?[:.h]\d\d(?!\.\d{4}).*", re.IGNORECASE)
_NO_VALUE = {"", "-", "n/a", "n/e", "na", "nan", "null"}


def stamps_of(table: Table) -> list[str]:
    """Each row's timestamp, joined from two columns if the date has its own."""
    if not all(TIME_COLUMNS.keys() & row.cells.keys() for row in table.rows):
        raise UserError(f"{table.origin}: no header row has timestamp, or date and time")
    times = [row.cells.get("timestamp") for row in table.rows]
    in_hours = all(time and time.isascii() and time.isdigit() and int(time) <= 24 for time in times)
    stamps = []
    for row, time in zip(table.rows, times, strict=True):
        day = row.cells.get("date", "")
        if time is None:
            time = day
        elif day and (in_hours or _BARE_TIME.fullmatch(time)):
            day = re.sub(r"[ T]0?0:00(:00)?$", "", day)
            time = f"{day} {time}{':00' * in_hours}"
        if not time:
            raise table.error(row, "the timestamp is empty")
        stamps.append(time)
    return stamps


def moments_in(table: Table, stamps: Sequence[str]) -> list[Moment | None]:
    try:
        return moments_of(stamps)
    except ValueError as error:
        raise UserError(f"{table.origin}: {error}") from None


def without_skipped_hours(
    timed: Sequence[tuple[Moment, Row]], column: str
) -> list[tuple[Moment, Row]]:
    """Some exports list the hour that the clocks skip in spring, with no values."""
    hours: dict[float, bool] = {}
    for moment, row in timed:
        is_blank = row.cells[column].casefold() in _NO_VALUE and moment.offset is None
        hour = moment.wall // HOUR
        hours[hour] = hours.get(hour, True) and is_blank and moment.clocks_may_change
    blank = {hour for hour, is_blank in hours.items() if is_blank}
    skipped = {h for h in blank if not any(0 < abs(h - other) < DAY / HOUR for other in blank)}
    return [each for each in timed if each[0].wall // HOUR not in skipped]
