"""Rows of a table of lines that are fit for use: named, of good quality and in known units."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from node.errors import UserError
from node.schema.fields import MAX_LINES
from node.sources.base import values
from node.sources.base.points import PLANT
from node.sources.base.values import BadValue, amperes_as_mw, out_of_range
from node.sources.tables.headers import FLOW, LIMIT, Columns, Unit, Wanted, fold, unit_of, units_of
from node.sources.tables.layout import ColumnNames, Layout, TablePoint
from node.sources.tables.numbers import parse_number
from node.sources.tables.table import MissingColumns, Row, Table, read_wanted
from node.sources.tables.telemetry_columns import MVAR, TELEMETRY_COLUMNS, factor_of, telemetry_of
from protocol.metric import NO_TELEMETRY, Line, Telemetry

LINE_COLUMNS = {
    "line": ("lineid", "linename", "id", "circuit", "name"),
    FLOW: ("flow",),
    LIMIT: ("limit", "ratingmw", "rating"),
}
NUMERIC_COLUMNS = (FLOW, LIMIT)
# Set when something is wrong, unlike a quality.
ALERT = r"(is)?(invalid|bad|questionable|suspect|stale)"
QUALITY = (
    r"(flow|limit|rating|value|data|meter|measurement|tag|opc|p|mw)?"
    r"(qualit[yäée]t?|qual|validity|valid|status)(code|flags?|text|string)?|(is)?(good|ok|valid)"
)
_UNIT = r"(eng|engineering)?units?|uom|unitofmeasure(ment)?"
_BESIDE = {
    "flow_unit": ("flowunits",),
    "limit_unit": ("limitunits", "ratingunits?"),
    "voltage_kv": ("kv", "nominalkv", "basekv"),
}
_SUMMARY_ROWS = {"total", "totals", "sum", "subtotal", "grandtotal"}
_NOTES = {
    "MVA": "limits in MVA are taken as MW",
    "A": "limits in amperes are turned into MW at a power factor of 1",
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
    optional: dict[str, Sequence[str]] = {**_BESIDE, **TELEMETRY_COLUMNS, **dict(times)}
    if has_points and not names.limit:
        optional[LIMIT] = required.pop(LIMIT)
    return Wanted(
        required,
        NUMERIC_COLUMNS,
        optional,
        (QUALITY, ALERT) if names.quality is None else (),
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


class LineEntry(NamedTuple):
    row: Row
    number: float
    limit_mw: float | None = None
    note: str | None = None
    unit: str | None = None  # of a row that gives another's limit, if it is stated
    beside: Telemetry = NO_TELEMETRY


def entries_of(
    table: Table,
    rows: Sequence[Row],
    layout: Layout,
    serving: Collection[str] = (),
    failures: list[UserError] | None = None,
) -> dict[str, LineEntry]:
    """By their points' ids, or else their own names. `serving` are the ids that are no lines.

    With `failures`, what is wrong with a single row goes there, and the others are still read.
    """

    def fail(error: UserError) -> None:
        if failures is None:
            raise error
        failures.append(error)

    if len(rows) > MAX_LINES:
        raise UserError(f"{table.origin}: more than the limit of {MAX_LINES} lines for one node")
    points = {point.tag or point.id: point for point in layout.points}
    needed = {tag for tag, point in points.items() if not point.quantity}
    if absent := needed - {row.cells["line"] for row in rows}:
        fail(UserError(f"{table.origin}: has no row for {min(absent)!r}"))
    filled = {header for row in rows for header, word in row.flags if word}
    entries: dict[str, LineEntry] = {}
    seen = set()
    for row in rows:
        point = points.get(row.cells["line"])
        name = point.id if point else row.cells["line"]
        if not name:
            raise table.error(row, "the line has no name")
        if fold(name) in _SUMMARY_ROWS and not point:
            raise table.error(row, f"{name!r} looks like a sum, not a line; remove or rename it")
        if name in seen:
            advice = "give each circuit its own name"
            if "timestamp" not in row.cells:
                advice += ", or name the source's columns.timestamp to read the latest row of each"
            raise table.error(row, f"{name!r} is listed twice; {advice}")
        seen.add(name)
        try:
            if problem := flag_problem(table, row, filled, layout):
                raise BadValue(f"{table.origin}: {row.place}: line {name!r}: {problem}")
            entries[name] = _entry(table, row, point, name in serving)
        except (ValueError, UserError) as error:
            if not (point and point.quantity):  # which is only left out
                fail(error if isinstance(error, UserError) else table.error(row, str(error)))
    return entries


def flag_problem(table: Table, row: Row, filled: Collection[str], layout: Layout) -> str | None:
    """`filled` are the headers of the flags that some row has."""
    used = (each for each in row.flags if each[0] in filled or layout.columns.quality)
    return next(filter(None, (_flag_problem(table, row, *each, layout) for each in used)), None)


def _flag_problem(table: Table, row: Row, header: str, word: str, layout: Layout) -> str | None:
    if re.fullmatch(ALERT, fold(header)):
        return None if values.raises_no_alert(word) else f"it is marked {header!r}"
    if values.means_switched_off(word) and table.number(row, FLOW) == 0:
        return None
    return values.quality_problem(header, word, layout.good_quality)


def _entry(table: Table, row: Row, point: TablePoint | None, serves: bool) -> LineEntry:
    if point and point.quantity:
        return LineEntry(row, _quantity(table, row, point))
    number = table.number(row, FLOW)
    if serves:
        unit = unit_of(row.units)
        return LineEntry(row, _converted(number, unit, point), unit=unit.base if unit else None)
    needs_limit = not (point and point.has_limit)
    if needs_limit and LIMIT not in row.cells:
        advice = "give its point one" if point else "add it to points, or set ignore_other_rows"
        raise ValueError(f"{row.cells['line']!r} has no limit; {advice}")
    flow_unit, limit_unit = units_of(row.units, needs_limit)
    flow = _converted(number, flow_unit, point)
    if not needs_limit:
        return LineEntry(row, flow, beside=_beside(table, row, point))
    limit = table.number(row, LIMIT) * limit_unit.factor
    if limit_unit.base == "A":
        limit = amperes_as_mw(limit, (point and point.voltage_kv) or _voltage_kv(table, row))
    elif point and point.voltage_kv:
        raise ValueError("its point has voltage_kv, but the limit is not headed as in amperes")
    if problem := out_of_range(Line("", flow * (point.scale if point else 1), limit)):
        raise ValueError(problem)
    note, beside = _NOTES.get(limit_unit.base), _beside(table, row, point)
    return LineEntry(row, flow, limit, note, beside=beside)


def _beside(table: Table, row: Row, point: TablePoint | None) -> Telemetry:
    """The point's sign holds for the row's MVAr too, and so does its scale."""
    found = telemetry_of(table, row)
    if point and found.flow_mvar:
        return found._replace(flow_mvar=found.flow_mvar * point.scale * point.sign)
    return found


def _quantity(table: Table, row: Row, point: TablePoint) -> float:
    if point.is_switch and (position := values.position_of(row.cells[FLOW])) is not None:
        return position
    number, units = table.number(row, FLOW), [word for of, word in row.units if of != LIMIT]
    # The header's unit is that of the lines' own rows.
    units = [word for word in units if word.casefold() != "mw" or point.quantity == PLANT]
    is_scaled = point.quantity in (MVAR, "kv", PLANT) and units and point.scale == 1
    return number * factor_of(point.quantity or "", units[-1]) if is_scaled else number


def _converted(number: float, unit: Unit | None, point: TablePoint | None) -> float:
    if unit is None or unit.factor == 1:
        return number
    if point and point.scale != 1:
        raise ValueError(f"its unit is converted already; remove scale from {point.id!r}")
    return number * unit.factor


def _voltage_kv(table: Table, row: Row) -> float:
    if "voltage_kv" not in row.cells:
        raise ValueError("the limit is in amperes, which needs voltage_kv in a column or a point")
    try:
        voltage_kv = parse_number(row.cells["voltage_kv"], table.decimal)
    except ValueError as error:
        raise ValueError(f"voltage_kv {error}") from None
    if not 0 < voltage_kv <= 2000:
        raise ValueError(f"voltage_kv is {voltage_kv:g}, which no line has; check the unit")
    return voltage_kv


def parse_lines(text: str, origin: str, decimal: str | None = None) -> tuple[Line, ...]:
    """A table of line measurements that needs no config: line, flow_mw, limit_mw."""
    table = read_lines_table(text, origin, Layout.model_validate({"decimal": decimal}))
    return lines_of(table, table.rows)


def lines_of(table: Table, rows: Sequence[Row]) -> tuple[Line, ...]:
    entries = entries_of(table, rows, Layout())
    return tuple(Line(name, each.number, each.limit_mw or 0) for name, each in entries.items())
