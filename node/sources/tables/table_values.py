"""The present values in a file or a push."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from node.errors import UserError
from node.sources.base.freshness import LatestValues
from node.sources.base.values import CLOCK_LEAD_SECONDS, SomeValues, Value, whole
from node.sources.tables import times
from node.sources.tables.entries import LineEntry, entries_of, read_lines_table
from node.sources.tables.layout import Layout
from node.sources.tables.table import Row, Table
from node.sources.tables.times import HOUR, TIME_COLUMNS, Moment
from node.system import clock


@dataclass(frozen=True)
class TableValues:
    origin: str
    entries: Mapping[str, LineEntry]
    moments: Mapping[str, Moment]  # by row name, if the layout names a timestamp column
    failure: UserError | None = None  # of the first row that is not among the entries

    def values(
        self, seen_at: float, latest: LatestValues[str, Value] | None = None
    ) -> dict[str, Value]:
        """A local time could be of any zone, so it only tells how far a row lags the newest.

        `latest` remembers earlier snapshots. A row that was newer there is kept.
        """
        latest = LatestValues() if latest is None else latest
        for gone in latest.keys() - self.entries.keys():
            latest.forget(gone)
        newest = max((each.instant for each in self.moments.values()), default=0)
        found = {}
        for name, entry in self.entries.items():
            taken_at = seen_at
            if moment := self.moments.get(entry.row.cells["line"]):
                if moment.offset is None:
                    taken_at -= newest - moment.instant
                else:
                    taken_at = min(seen_at, clock.now() - time.time() + moment.instant)
            origin = f"{self.origin}: {entry.row.place}"
            value = Value(
                entry.number, origin, taken_at, None, entry.limit_mw, entry.note, entry.unit,
                beside=entry.beside,
            )  # fmt: skip
            if moment and _summer_time_has_ended(moment, latest.latest_stamp(name)):
                latest.forget(name)
            latest.note(name, value, moment.instant if moment else None)
            found[name] = latest[name]
        values = whole(found)
        if self.failure:
            raise SomeValues(str(self.failure), values)
        return values


def _summer_time_has_ended(moment: Moment, before: float) -> bool:
    is_local = moment.offset is None
    return is_local and moment.clocks_may_change and HOUR / 2 < before - moment.instant <= HOUR


def parse_snapshot(text: str, origin: str, layout: Layout, serving: Collection[str]) -> TableValues:
    snapshot = salvage_snapshot(text, origin, layout, serving)
    if snapshot.failure:
        raise snapshot.failure
    return snapshot


def salvage_snapshot(
    text: str, origin: str, layout: Layout, serving: Collection[str]
) -> TableValues:
    """A row that cannot be used fails only itself."""
    is_timed = bool(layout.columns.timestamp)
    table = read_lines_table(text, origin, layout, TIME_COLUMNS if is_timed else None)
    latest = _latest(table) if is_timed else {}
    rows = [row for _, row in latest.values()] or table.rows
    moments = {name: moment for name, (moment, _) in latest.items()}
    return snapshot_of(table, rows, layout, serving, moments)


def snapshot_of(
    table: Table,
    rows: Sequence[Row],
    layout: Layout,
    serving: Collection[str],
    moments: Mapping[str, Moment],
) -> TableValues:
    failures: list[UserError] = []
    entries = entries_of(table, rows, layout, serving, failures)
    return TableValues(table.origin, entries, moments, next(iter(failures), None))


def _latest(table: Table) -> dict[str, tuple[Moment, Row]]:
    stamps, moments = times.stamps_of(table), []
    for row, stamp, moment in zip(table.rows, stamps, times.moments_in(table, stamps), strict=True):
        if moment is None or moment.day is None:
            raise table.error(row, f"{stamp[:40]!r} is not a date and time, like 2026-01-31 13:45")
        if moment.offset is not None and moment.instant > time.time() + CLOCK_LEAD_SECONDS:
            raise table.error(row, "its timestamp is in the future; check the clocks")
        moments.append(moment)
    names = [row.cells["line"] for row in table.rows]
    positions = map(Moment.position, moments, times.second_passes(moments, names))
    order = sorted(zip(positions, range(len(names)), strict=True))
    return {names[i]: (moments[i], table.rows[i]) for _, i in order}
