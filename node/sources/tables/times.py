"""When each row was measured: timestamps as exports spell them, across changes of the clocks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

from node.errors import UserError
from node.sources.tables.table import Row, Table

DAY = 86400
HOUR = 3600
_EPOCH = date(1970, 1, 1)
_SPREADSHEET_EPOCH = 25569
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,2})(?P<pass>[AB])?[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\b)?",
    re.IGNORECASE,
)
_DOTTED_CLOCK = re.compile(r"(?:^|(?<=[ T]))(?P<h>\d{1,2})\.(?P<m>\d\d)(?:\.(?P<s>\d\d))?(?= -|$)")
_COMPACT_CLOCK = re.compile(r"(?<=^(?:19|20)\d{6})[T _]?(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d)?(?!\d)")
_ZONE = re.compile(r"\s?(Z|UTC|GMT)?(?:([+-])(0\d|1[0-4]):?(\d\d)?(?!\d))?")
_NAMED_ZONE = re.compile(r"\s*\(?(?:([CEW]EST|MESZ|BST|[ECMP]DT)|[CEW]ET|MEZ|[ECMP]ST)\b")
_NUMERIC_DATE = re.compile(r"(?<!\d)(\d{1,4})([-./ ])(\d{1,2})\2 ?(\d{1,4})(?!\d)")
_ORDERS = ("dmy", "mdy", "ymd")
# Winter time, summer time, and one to spare. More of them are the ends of ranges: 01:00-02:00.
_MOST_OFFSETS = 3
TIME_COLUMNS = {
    "timestamp": ("datetime", "time", "step", "start", "mtu", "dateutc", "hour", "hourending"),
    "date": ("day",),
}
_BARE_TIME = re.compile(r"\d{1,2}[AB]?[:.h]\d\d(?!\.\d{4}).*", re.IGNORECASE)
_NO_VALUE = {"", "-", "n/a", "n/e", "na", "nan", "null"}


@dataclass(frozen=True)
class Moment:
    seconds: float  # since midnight, by the clock on the wall; 24:00 is a whole day
    day: date | None = None
    offset: int | None = None  # east of UTC
    second_pass: bool | None = None  # of an hour that repeats, if the text tells

    @property
    def wall(self) -> float:
        return self.seconds + (DAY * (self.day - _EPOCH).days if self.day else 0)

    @property
    def instant(self) -> float:
        """Unix time, if there is a date and an offset."""
        return self.wall - (self.offset or 0)

    @property
    def clocks_may_change(self) -> bool:
        """They do so at night, at the end of a week in spring or autumn."""
        at_night = not 4 * HOUR < self.seconds % DAY < 23 * HOUR
        if self.day is None:
            return at_night
        return at_night and self.day.month in (3, 4, 9, 10, 11) and self.day.isoweekday() >= 5

    def position(self, second_pass: bool) -> tuple[float, bool, float]:
        """Sorts the whole of a repeated hour after its first pass."""
        return self.instant // HOUR, second_pass, self.instant


def moments_of(texts: Sequence[str]) -> list[Moment | None]:
    """Of a range, its start. None for a text with no time; no days unless all have a date.

    Raises ValueError if the order of the rows depends on whether the day or the month is first.
    """
    distinct = list(dict.fromkeys(texts))
    parsed = {text: found for text in distinct if (found := _parse(text))}
    days = _days([readings for _, readings in parsed.values()])
    offsets = {moment.offset for moment, _ in parsed.values()}
    moments = {}
    for (text, (moment, _)), day in zip(parsed.items(), days, strict=True):
        is_offset = day is not None and len(offsets) <= _MOST_OFFSETS
        moments[text] = replace(moment, day=day, offset=moment.offset if is_offset else None)
    return [moments.get(text) for text in texts]


def second_passes(moments: Sequence[Moment], subjects: Sequence[str]) -> list[bool]:
    """For each row, whether it repeats its subject's time because the clocks went back."""
    rows_at: dict[tuple[float, str], list[int]] = {}
    for row, (moment, subject) in enumerate(zip(moments, subjects, strict=True)):
        rows_at.setdefault((moment.instant, subject), []).append(row)
    twice = {key: rows for key, rows in rows_at.items() if len(rows) == 2}
    # A row that is merely doubled has neighbours in its hour that are not.
    other_hours = {instant // HOUR for instant, _ in rows_at.keys() - twice.keys()}
    whole_hours = {instant // HOUR for instant, _ in twice} - other_hours
    newest_first = bool(moments) and moments[0].instant > moments[-1].instant
    found = [False] * len(moments)
    for (instant, _), rows in twice.items():
        moment, hour = moments[rows[0]], instant // HOUR
        is_alone = not {hour - 1, hour + 1} & whole_hours
        if hour in whole_hours and is_alone and moment.offset is None and moment.clocks_may_change:
            first_is_later = newest_first if moment.second_pass is None else moment.second_pass
            found[rows[0] if first_is_later else rows[1]] = True
    return found


def _parse(text: str) -> tuple[Moment, dict[str, date]] | None:
    """The time of day, and the date in each order of day and month that makes one."""
    clock = _COMPACT_CLOCK.search(text) or _CLOCK.search(text) or _DOTTED_CLOCK.search(text)
    if clock is None:
        return _without_a_clock(text)
    parts = clock.groupdict()
    hour, minute = int(parts["h"]), int(parts["m"])
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "p")
    if hour > 24 or minute > 59:
        return None
    seconds = hour * HOUR + minute * 60 + float((parts["s"] or "0").replace(",", "."))
    before, after = text[: clock.start()], text[clock.end() :]
    offset = second_pass = None
    if (zone := _ZONE.match(after)) and (zone[1] or zone[2]):
        offset = int(f"{zone[2] or '+'}1") * (int(zone[3] or 0) * HOUR + int(zone[4] or 0) * 60)
    if letter := parts.get("pass"):
        second_pass = letter.upper() == "B"
    elif named := _NAMED_ZONE.match(after):
        second_pass = not named[1]
    return Moment(seconds, None, offset, second_pass), _dates(before) or _dates(after)


def _without_a_clock(text: str) -> tuple[Moment, dict[str, date]] | None:
    offset = None
    if re.fullmatch(r"\d{5}([.,]\d+)?", text, re.ASCII):  # a spreadsheet's day number
        seconds = 60 * round((float(text.replace(",", ".")) - _SPREADSHEET_EPOCH) * DAY / 60)
    elif re.fullmatch(r"\d{10}(\d{3}){0,3}([.,]\d+)?", text, re.ASCII):  # Unix time
        seconds, offset = int(text[:10]), 0
    elif dates := _dates(text):  # spreadsheets leave out the time at midnight
        return Moment(0), dates
    else:
        return (Moment(0), {}) if re.fullmatch(r"\D*\d\d?\W+\w{3,}\W+\d{2,4}", text) else None
    day = _EPOCH + timedelta(seconds // DAY)
    return Moment(seconds % DAY, None, offset), dict.fromkeys(_ORDERS, day)


def _dates(text: str) -> dict[str, date]:
    readings: dict[str, tuple[str, str | int, str]] = {}
    named = re.search(rf"(?<![a-z])({'|'.join(_MONTHS)})", text.casefold())
    numbers = re.findall(r"\d+", text, re.ASCII)
    if compact := re.match(r"((?:19|20)\d\d)(\d\d)(\d\d)(?!\d)", text):
        readings = dict.fromkeys(_ORDERS, (compact[1], compact[2], compact[3]))
    elif named and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        readings = dict.fromkeys(_ORDERS, (year, _MONTHS.index(named[1]) + 1, day))
    elif numeric := _NUMERIC_DATE.search(text):
        a, mark, b, c = numeric.groups()
        if len(a) == 4:
            readings = dict.fromkeys(_ORDERS, (a, b, c))
        elif mark == "." and len(c) == 4:
            readings = dict.fromkeys(_ORDERS, (c, b, a))
        else:
            readings = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    found = {}
    for order, (year, month, day) in readings.items():
        try:
            found[order] = date(int(year) + 2000 * (len(year) <= 2), int(month), int(day))
        except (ValueError, OverflowError):
            continue
    return found


def _days(readings: list[dict[str, date]]) -> Sequence[date | None]:
    possible = [
        [each[order] for each in readings]
        for order in _ORDERS
        if readings and all(order in each for each in readings)
    ]
    if not possible:
        return [None] * len(readings)
    # Rows mostly come in order, which settles what 01/02 means.
    possible = (
        [days for days in possible if days == sorted(days)]
        or [days for days in possible if days == sorted(days, reverse=True)]
        or possible
    )
    if len({tuple(sorted(range(len(days)), key=days.__getitem__)) for days in possible}) > 1:
        advice = "sort the rows, or write 2026-01-31"
        raise ValueError(f"its dates could have the day or the month first; {advice}")
    return min(possible, key=lambda days: max(days) - min(days))


def stamps_of(table: Table) -> list[str]:
    """Each row's timestamp, joined from two columns if the date has its own."""
    if not all(TIME_COLUMNS.keys() & row.cells.keys() for row in table.rows):
        raise UserError(f"{table.origin}: no header row has timestamp, or date and time")
    times = [row.cells.get("timestamp") for row in table.rows]
    in_hours = all(time and time.isascii() and time.isdigit() and int(time) <= 24 for time in times)
    stamps = []
    for row, time in zip(table.rows, times, strict=True):
        day = row.cells.get("date", "")
        if time == "" or not (stamp := joined_stamp(day, time or "", in_hours)):
            raise table.error(row, "the timestamp is empty")
        stamps.append(stamp)
    return stamps


def joined_stamp(day: str, time: str, in_hours: bool) -> str:
    """Either may be empty, and `time` may have a date of its own."""
    if day and time and (in_hours or _BARE_TIME.fullmatch(time)):
        return f"{re.sub(r'[ T]0?0:00(:00)?$', '', day)} {time}{':00' * in_hours}"
    return time or day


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
