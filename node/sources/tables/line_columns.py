"""The columns of a table of lines, by their usual headers or by those that a config names."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from node.errors import UserError
from node.sources.tables.headers import Columns, Wanted
from node.sources.tables.layout import ColumnNames, Layout
from node.sources.tables.rows import MissingColumns
from node.sources.tables.table import Row, Table, read_wanted
from node.sources.tables.units import FLOW, LIMIT

LINE_COLUMNS = {
    "line": ("lineid", "linename", "id", "circuit", "name"),
    FLOW: ("flow",),
    LIMIT: ("limit", "ratingmw", "rating"),
}
NUMERIC_COLUMNS = (FLOW, LIMIT)
# Set when something is wrong, unlike a quality.
ALERT = r"(is)?(invalid|bad|questionable|suspect|stale)"
_QUALITY = (
    r"(flow|limit|rating|value|data|meter|measurement|tag|opc|p|mw)?"
    r"(qualit[yäée]t?|qual|validity|valid|status)(code|flags?|text|string)?|(is)?(good|ok|valid)"
)
_UNIT = r"(eng|engineering)?units?|uom|unitofmeasure(ment)?"
_BESIDE = {
    "flow_unit": ("flowunits",),
    "limit_unit": ("limitunits", "ratingunits?"),
    "voltage_kv": ("kv", "nominalkv", "basekv"),
}


def read_lines_table(text: str, origin: str, layout: Layout, times: Columns | None = None) -> Table:
    """Only the rows that the layout reads. `times` are further columns, which may be absent."""
    try:
        more = tuple((column, tuple(spellings)) for column, spellings in (times or {}).items())
        wanted = _wanted(layout.columns, bool(layout.points), more)
        table = read_wanted(text, origin, wanted, layout.decimal)
    except MissingColumns as error:
        advice = "other headers can be named in the source's columns"
        if error.columns == [LIMIT] and not layout.columns.limit:
            advice = "limits can also come from the source's points"
        raise MissingColumns(f"{error}; {advice}", error.columns) from None
    tags = {point.tag or point.id for point in layout.points}
    rows = [
        _with_marks(row, layout)
        for row in table.rows
        if not layout.ignore_other_rows or row.cells["line"] in tags
    ]
    if not rows:
        raise UserError(f"{origin}: has no row for {min(tags)!r}")
    return replace(table, rows=rows)


@lru_cache(maxsize=16)
def _wanted(
    names: ColumnNames, has_points: bool, times: tuple[tuple[str, tuple[str, ...]], ...]
) -> Wanted:
    named = {
        {"flow": FLOW, "limit": LIMIT}.get(column, column): header
        for column, header in names
        if header
    }
    required: dict[str, Sequence[str]] = {**LINE_COLUMNS, **dict.fromkeys(named, ())}
    optional: dict[str, Sequence[str]] = {**_BESIDE, **dict(times)}
    if has_points and not names.limit:
        optional[LIMIT] = required.pop(LIMIT)
    return Wanted(
        required,
        NUMERIC_COLUMNS,
        optional,
        (_QUALITY, ALERT) if names.quality is None else (),
        (_UNIT,) if names.unit is None else (),
        named,
    )


def _with_marks(row: Row, layout: Layout) -> Row:
    cells, flags = row.cells, row.flags
    beside = (("", "unit"), (FLOW, "flow_unit"), (LIMIT, "limit_unit"))
    units = tuple((column, cells[key]) for column, key in beside if cells.get(key))
    if layout.columns.quality:
        flags = ((layout.columns.quality, cells["quality"]),)
    return Row(row.place, cells, flags, row.units + units)
