"""A survey as a table: one row for each end of each line."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from launcher.sheets.cells import as_text, without_mark
from node.errors import UserError, printable
from node.schema.fields import MAX_MW
from node.sources.tables.headers import FLOW, LIMIT, Wanted, units_of
from node.sources.tables.table import Row, Table, read_wanted
from node.system.text import MIB, decode, read_bytes
from protocol.metric import Line

MAX_SURVEY_BYTES = 32 * MIB
_BUSES = ("bus", "to_bus")
_WANTED = Wanted(
    required={"node": ("station", "substation"), "line": ("lineid",), FLOW: ("flow",)},
    numeric=(FLOW, LIMIT),
    optional={LIMIT: ("limit", "rating"), **dict.fromkeys(_BUSES, ())},
)


class LineEnd(NamedTuple):
    node: str
    line: str
    flow_mw: float  # positive if it leaves the node
    limit_mw: float | None

    @property
    def buses(self) -> tuple[str, str]:
        """Its `bus` and `to_bus`. They are no fields, since programs unpack an end into four."""
        return getattr(self, "_buses", ("", ""))

    def between(self, bus: str, to_bus: str) -> "LineEnd":
        if not bus:
            return self
        end = _EndWithBuses(*self)
        end._buses = bus, to_bus
        return end


class _EndWithBuses(LineEnd):
    _buses: tuple[str, str]


def ends_of(nodes: Iterable[str], lines: Iterable[Iterable[Line]]) -> list[LineEnd]:
    by_node = zip(nodes, lines, strict=True)
    return [
        LineEnd(node, x.id, x.flow_mw, x.limit_mw).between(x.bus, x.to_bus)
        for node, its in by_node
        for x in its
    ]


def format_ends(ends: Iterable[LineEnd], for_a_spreadsheet: bool = False) -> str:
    def marked(names: Iterable[str]) -> list[str]:
        return [as_text(printable(x), False, only_formulas=not for_a_spreadsheet) for x in names]

    text, ends = io.StringIO(), list(ends)
    columns = LineEnd._fields + _BUSES * any(end.buses[0] for end in ends)
    rows = [(*marked(x[:2]), *x[2:], *marked(x.buses))[: len(columns)] for x in ends]
    csv.writer(text, lineterminator="\n").writerows([columns, *rows])
    return text.getvalue()


def parse_ends(
    data: bytes, origin: Path | str, encoding: str | None = None, decimal: str | None = None
) -> list[LineEnd]:
    """A row without a flow counts as missing."""
    text = decode(data, origin, encoding, fallback=True)
    table = read_wanted(text, str(origin), _WANTED, decimal)
    return [_end(table, row) for row in table.rows if row.cells[FLOW]]


def read_ends(survey: str | os.PathLike[str] | Iterable[Sequence[Any]]) -> list[LineEnd]:
    """From a file, or from rows, which get the checks of a file's."""
    if isinstance(survey, str | os.PathLike):
        return parse_ends(read_bytes(Path(survey), MAX_SURVEY_BYTES), Path(survey))
    try:
        text = format_ends(LineEnd(*row[:4]).between(*row[4:] or ("", "")) for row in survey)
    except (TypeError, AttributeError):
        raise UserError("survey: each row is a node, a line, a flow in MW and a limit") from None
    return parse_ends(text.encode(), "survey", decimal=".")


def _end(table: Table, row: Row) -> LineEnd:
    has_limit = bool(row.cells.get(LIMIT))
    try:
        of_flow, of_limit = units_of(row.units, has_limit)
    except ValueError as error:
        raise table.error(row, str(error)) from None
    if of_limit.base == "A":
        raise table.error(row, "the limit is a current; give it in MW or MVA")
    flow = table.number(row, FLOW) * of_flow.factor
    limit = table.number(row, LIMIT) * of_limit.factor if has_limit else None
    if not abs(flow) <= MAX_MW:
        raise table.error(row, f"{FLOW} is out of range")
    if limit is not None and not 0 < limit <= MAX_MW:
        raise table.error(row, f"{LIMIT} must be above 0; leave it empty to use the case's")
    names = (row.cells.get(column, "") for column in ("node", "line", *_BUSES))
    node, line, *buses = (without_mark(each, only_formulas=True) for each in names)
    if not (node and line):
        raise table.error(row, f"{'line' if node else 'node'} is empty")
    return LineEnd(node, line, flow, limit).between(*buses)
