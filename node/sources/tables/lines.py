"""A table of line measurements that needs no config: line, flow_mw, limit_mw."""

from collections.abc import Sequence

from node.sources.base.ratings import out_of_range
from node.sources.tables.entries import entries_of
from node.sources.tables.layout import Layout
from node.sources.tables.line_columns import LINE_COLUMNS, NUMERIC_COLUMNS, read_lines_table
from node.sources.tables.table import Row, Table
from protocol.metric import Line

__all__ = ["LINE_COLUMNS", "NUMERIC_COLUMNS", "lines_of", "out_of_range", "parse_lines"]


def parse_lines(text: str, origin: str, decimal: str | None = None) -> tuple[Line, ...]:
    table = read_lines_table(text, origin, Layout.model_validate({"decimal": decimal}))
    return lines_of(table, table.rows)


def lines_of(table: Table, rows: Sequence[Row]) -> tuple[Line, ...]:
    entries = entries_of(table, rows, Layout())
    return tuple(Line(name, each.number, each.limit_mw or 0) for name, each in entries.items())
