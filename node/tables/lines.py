"""A table of line measurements: line, flow_mw, limit_mw."""

from collections.abc import Sequence

from node.config.fields import MAX_LINES, MAX_MW
from node.errors import UserError
from node.tables.table import Row, Table, fold, read_table
from protocol.metric import Line

LINE_COLUMNS = {
    "line": ("lineid", "linename", "id", "circuit", "name"),
    "flow_mw": ("flow",),
    "limit_mw": ("limit", "ratingmw", "rating"),
}
NUMERIC_COLUMNS = ("flow_mw", "limit_mw")
_SUMMARY_ROWS = {"total", "totals", "sum", "subtotal", "grandtotal"}


def parse_lines(text: str, origin: str, decimal: str | None = None) -> tuple[Line, ...]:
    table = read_table(text, origin, LINE_COLUMNS, NUMERIC_COLUMNS, decimal)
    return lines_of(table, table.rows)


def lines_of(table: Table, rows: Sequence[Row]) -> tuple[Line, ...]:
    if len(rows) > MAX_LINES:
        raise UserError(f"{table.origin}: more than the limit of {MAX_LINES} lines for one node")
    lines: dict[str, Line] = {}
    for row in rows:
        line_id = row.cells["line"]
        if not line_id:
            raise table.error(row, "the line has no name")
        if fold(line_id) in _SUMMARY_ROWS:
            raise table.error(row, f"{line_id!r} looks like a sum, not a line; remove or rename it")
        if line_id in lines:
            raise table.error(row, f"{line_id!r} is listed twice; give each circuit its own name")
        line = Line(line_id, table.number(row, "flow_mw"), table.number(row, "limit_mw"))
        if problem := out_of_range(line):
            raise table.error(row, problem)
        lines[line_id] = line
    return tuple(lines.values())


def out_of_range(line: Line) -> str | None:
    if not abs(line.flow_mw) <= MAX_MW:
        return f"flow_mw is {line.flow_mw:g}, which no line carries; check the unit"
    if not 0 < line.limit_mw <= MAX_MW:
        return f"limit_mw is {line.limit_mw:g}; give the line's rating, above 0, in MW"
    return None
