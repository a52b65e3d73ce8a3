"""Picking one whole day from a table of demand."""

from collections import Counter
from itertools import groupby, pairwise

from node.errors import UserError
from node.sources.tables.table import Row, Table
from node.sources.tables.timeline import moments_in, stamps_of, without_skipped_hours
from node.sources.tables.times import DAY, HOUR, Moment, second_passes

_DAY_MINUTES = DAY // 60
_Timed = list[tuple[Moment, Row]]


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
    stamps, timed = stamps_of(table), []
    for row, stamp, moment in zip(table.rows, stamps, moments_in(table, stamps), strict=True):
        if moment is None:
            raise table.error(row, f"{stamp[:40]!r} has no time of day, such as 13:45")
        timed.append((moment, row))
    timed = without_skipped_hours(timed, "demand") or timed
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
