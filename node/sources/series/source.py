"""A recorded time series, replayed one step for each period of the mesh's round."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from node.errors import UserError
from node.sources.base.source import PointSource
from node.sources.base.values import BadValue, Value
from node.sources.tables import times
from node.sources.tables.entries import lines_of, read_lines_table
from node.sources.tables.headers import FLOW
from node.sources.tables.layout import Layout, SeriesConfig
from node.sources.tables.table import Row, Table
from node.sources.tables.table_values import TableValues, snapshot_of
from node.sources.tables.watched_file import WatchedFile
from node.system import clock
from node.system.text import MIB
from protocol.metric import Line

MAX_SERIES_BYTES = 4 * MIB


class SeriesSource(PointSource):
    def __init__(self, config: SeriesConfig) -> None:
        super().__init__(config, config.points)
        self._file = WatchedFile(
            config,
            MAX_SERIES_BYTES,
            lambda text: list(_snapshots(text, str(config.path), config, self.serving)),
        )

    async def values(self, round_number: int) -> dict[str, Value]:
        # The caller counts the mesh's periods, so a restarted node is on the same step as the rest.
        steps = await self._file.content()
        return steps[round_number % len(steps)].values(clock.now())


def parse_series(text: str, origin: str, decimal: str | None = None) -> list[tuple[Line, ...]]:
    layout = Layout.model_validate({"decimal": decimal})
    table = read_lines_table(text, origin, layout, times.TIME_COLUMNS)
    return [lines_of(table, rows) for rows in _steps(table)]


def _snapshots(
    text: str, origin: str, layout: Layout, serving: Collection[str]
) -> Iterator[TableValues]:
    """A bad value spoils only its own step, as it did when it was recorded."""
    table = read_lines_table(text, origin, layout, times.TIME_COLUMNS)
    for rows in _steps(table):
        snapshot = snapshot_of(table, rows, layout, serving, {})
        if snapshot.failure and not isinstance(snapshot.failure, BadValue):
            raise snapshot.failure
        yield snapshot


def _steps(table: Table) -> Iterator[list[Row]]:
    stamps = times.stamps_of(table)
    stamp_of = {row.place: stamp for row, stamp in zip(table.rows, stamps, strict=True)}
    rows_at: defaultdict[Any, list[Row]] = defaultdict(list)
    for position, row in _positioned(table, stamps):
        rows_at[position].append(row)
    if not rows_at:
        raise UserError(f"{table.origin}: has no flows")
    every_line = {row.cells["line"] for row in table.rows} - {""}
    for position in sorted(rows_at):
        rows = rows_at[position]
        yield rows
        if missing := every_line - {row.cells["line"] for row in rows}:
            raise UserError(
                f"{table.origin}: {stamp_of[rows[0].place][:40]!r} has no row for line "
                f"{min(missing)!r}; give a line that is switched off a flow of 0"
            )


def _positioned(table: Table, stamps: list[str]) -> list[tuple[Any, Row]]:
    """Numbers and dates are sorted. Other timestamps keep the file's order."""
    if all(re.fullmatch(r"\d+(\.\d+)?", each, re.ASCII) for each in stamps):
        return list(zip(map(float, stamps), table.rows, strict=True))
    moments = [each for each in times.moments_in(table, stamps) if each and each.day]
    if len(moments) < len(stamps):
        first_seen = {stamp: i for i, stamp in enumerate(dict.fromkeys(stamps))}
        return list(zip(map(first_seen.get, stamps), table.rows, strict=True))
    timed = times.without_skipped_hours(list(zip(moments, table.rows, strict=True)), FLOW)
    names = [row.cells["line"] for _, row in timed]
    later = times.second_passes([each for each, _ in timed], names)
    return [(each.position(again), row) for (each, row), again in zip(timed, later, strict=True)]
