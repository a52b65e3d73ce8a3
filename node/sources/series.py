"""A recorded time series, replayed one step for each period of the mesh's round."""

import re
from collections import defaultdict
from datetime import UTC, datetime

from node.config.sources import SeriesConfig
from node.errors import UserError
from node.sources.base import Reading, Source
from node.sources.watched_file import WatchedFile
from node.tables.lines import LINE_COLUMNS, NUMERIC_COLUMNS, lines_of
from node.tables.table import Row, read_table
from node.text import MIB
from protocol.metric import Line

MAX_SERIES_BYTES = 4 * MIB
_COLUMNS = {"timestamp": ("datetime", "time", "step"), **LINE_COLUMNS}


class SeriesSource(Source):
    def __init__(self, config: SeriesConfig) -> None:
        super().__init__()
        self._file = WatchedFile(
            config,
            MAX_SERIES_BYTES,
            lambda text: parse_series(text, str(config.path), config.decimal),
        )

    async def read(self, round_number: int) -> Reading:
        # The caller counts the mesh's periods, so a restarted node is on the same step as the rest.
        steps = await self._file.content()
        return Reading(steps[round_number % len(steps)])


def parse_series(text: str, origin: str, decimal: str | None = None) -> list[tuple[Line, ...]]:
    table = read_table(text, origin, _COLUMNS, NUMERIC_COLUMNS, decimal)
    rows_at: defaultdict[str, list[Row]] = defaultdict(list)
    for row in table.rows:
        if not row.cells["timestamp"]:
            raise table.error(row, "the timestamp is empty")
        rows_at[row.cells["timestamp"]].append(row)
    every_line = {row.cells["line"] for row in table.rows}
    steps = []
    for timestamp in _in_order(list(rows_at)):
        steps.append(lines_of(table, rows_at[timestamp]))
        if missing := every_line - {line.id for line in steps[-1]}:
            raise UserError(
                f"{origin}: {timestamp[:40]!r} has no row for line {min(missing)!r}; "
                "give a line that is switched off a flow of 0"
            )
    return steps


def _in_order(timestamps: list[str]) -> list[str]:
    """ISO dates and numbers are sorted. Others could be day or month first, so they stay put."""
    if all(re.fullmatch(r"\d+(\.\d+)?", each, re.ASCII) for each in timestamps):
        return sorted(timestamps, key=float)
    try:
        moments = {each: datetime.fromisoformat(each) for each in timestamps}
    except ValueError:
        return timestamps
    return sorted(moments, key=lambda t: moments[t].replace(tzinfo=moments[t].tzinfo or UTC))
