"""A survey as a table: one row for each end of each line."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from launcher.sheets.cells import as_text, without_mark
from node.errors import UserError, printable
from node.schema.fields import MAX_MW
from node.sources.base.values import amperes_as_mw
from node.sources.tables.entries import ALERT, QUALITY, flag_problem
from node.sources.tables.headers import FLOW, LIMIT, Wanted, units_of
from node.sources.tables.layout import Layout
from node.sources.tables.table import Row, Table, read_wanted
from node.sources.tables.telemetry_columns import TELEMETRY_COLUMNS, telemetry_of
from node.sources.tables.times import TIME_COLUMNS
from node.system.text import MIB, decode, read_bytes
from protocol.metric import NO_TELEMETRY, Line, Telemetry

MAX_SURVEY_BYTES = 32 * MIB
# Both ends of all lines of the largest grid. More would only fill the memory.
_MOST_ROWS = 100_000
_BUSES = ("bus", "to_bus")
_WANTED = Wanted(
    required={"node": ("station", "substation"), "line": ("lineid",), FLOW: ("flow",)},
    numeric=(FLOW, LIMIT),
    optional={
        LIMIT: ("limit", "rating"),
        **dict.fromkeys(_BUSES, ()),
        **TELEMETRY_COLUMNS,
        **TIME_COLUMNS,
    },
    flags=(QUALITY, ALERT),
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

    @property
    def telemetry(self) -> Telemetry:
        return getattr(self, "_telemetry", NO_TELEMETRY)

    def between(self, bus: str, to_bus: str) -> "LineEnd":
        return self._with((bus, to_bus), self.telemetry) if bus else self

    def beside(self, telemetry: Telemetry) -> "LineEnd":
        return self if telemetry == self.telemetry else self._with(self.buses, telemetry)

    def _with(self, buses: tuple[str, str], telemetry: Telemetry) -> "LineEnd":
        end = _FullerEnd(*self)
        end._buses, end._telemetry = buses, telemetry
        return end


class _FullerEnd(LineEnd):
    _buses: tuple[str, str]
    _telemetry: Telemetry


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
    more = [key for key in Telemetry._fields if any(key in x.telemetry.given() for x in ends)]
    # A column of kV counts as measured only beside one of MVAr.
    more = [
        key for key in Telemetry._fields if key in more or (key == "flow_mvar" and "kv" in more)
    ]
    buses = _BUSES * any(end.buses[0] for end in ends)
    rows = [
        (
            *marked(x[:2]),
            *x[2:],
            *marked(x.buses[: len(buses)]),
            *map(x.telemetry.given().get, more),
        )
        for x in ends
    ]
    csv.writer(text, lineterminator="\n").writerows([(*LineEnd._fields, *buses, *more), *rows])
    return text.getvalue()


def parse_ends(
    data: bytes,
    origin: Path | str,
    encoding: str | None = None,
    decimal: str | None = None,
    notes: list[str] | None = None,
) -> list[LineEnd]:
    """A row without a flow counts as missing. So does one that is marked bad, or that has a word
    for a flow, and those go into `notes`."""
    text = decode(data, origin, encoding, fallback=True)
    if max(map(text.count, "\n\r{")) > _MOST_ROWS:
        raise UserError(f"{origin}: has over {_MOST_ROWS:,} rows, which no one survey has")
    table = read_wanted(text, str(origin), _WANTED, decimal)
    _refuse_several_times(table)
    filled, layout = {header for x in table.rows for header, word in x.flags if word}, Layout()
    ends, left_out = [], []
    for row in (each for each in table.rows if each.cells[FLOW]):
        if not re.search(r"\d", row.cells[FLOW]):
            left_out.append(f"{row.place} has {row.cells[FLOW][:40]!r} for a flow")
        elif problem := flag_problem(table, row, filled, layout):
            left_out.append(f"{row.place}: {problem.partition(';')[0]}")
        else:
            ends.append(_end(table, row))
    if left_out and not ends:
        raise UserError(f"{origin}: no row has a usable {FLOW}: {left_out[0]}")
    if left_out and notes is not None:
        notes.append(f"{len(left_out)} row(s) are left out, such as {left_out[0]}")
    return ends


def _refuse_several_times(table: Table) -> None:
    """Each meter may have a time stamp of its own, but only one."""
    first: dict[tuple[str, ...], list[str]] = {}
    for row in table.rows:
        time = [row.cells.get(column, "") for column in TIME_COLUMNS]
        end = tuple(row.cells.get(column, "") for column in ("node", "line", "bus"))
        if (earlier := first.setdefault(end, time)) != time:
            times = " and ".join(" ".join(each).strip()[:40] for each in (earlier, time))
            raise table.error(row, f"a survey is of one time, but this has {times}; split the file")


def read_ends(
    survey: str | os.PathLike[str] | Iterable[Sequence[Any]], notes: list[str] | None = None
) -> list[LineEnd]:
    """From a file, or from rows, which get the checks of a file's."""
    if isinstance(survey, str | os.PathLike):
        return parse_ends(read_bytes(Path(survey), MAX_SURVEY_BYTES), Path(survey), notes=notes)
    try:
        text = format_ends(
            x if isinstance(x, LineEnd) else LineEnd(*x[:4]).between(*x[4:] or ("", ""))
            for x in survey
        )
    except (TypeError, AttributeError):
        raise UserError("survey: each row is a node, a line, a flow in MW and a limit") from None
    left_out: list[str] = []
    ends = parse_ends(text.encode(), "survey", decimal=".", notes=left_out)
    if left_out:  # a program has no reason to pass a word for a number
        raise UserError(f"survey: each flow must be a number, but {left_out[0]}")
    return ends


def _end(table: Table, row: Row) -> LineEnd:
    has_limit = bool(row.cells.get(LIMIT))
    try:
        of_flow, of_limit = units_of(row.units, has_limit)
    except ValueError as error:
        raise table.error(row, str(error)) from None
    telemetry = telemetry_of(table, row)
    if of_limit.base == "A" and "kv" not in row.cells:
        raise table.error(row, "the limit is a current; give it in MW or MVA, or add MVAr and kV")
    flow = table.number(row, FLOW) * of_flow.factor
    limit = table.number(row, LIMIT) * of_limit.factor if has_limit else None
    if limit and of_limit.base == "A":  # an end that is dead leaves it to the other, or the case
        limit = amperes_as_mw(limit, telemetry.kv) if telemetry.kv and flow else None
    if not abs(flow) <= MAX_MW:
        raise table.error(row, f"{FLOW} is out of range")
    if limit is not None and not 0 < limit <= MAX_MW:
        raise table.error(row, f"{LIMIT} must be above 0; leave it empty to use the case's")
    names = (row.cells.get(column, "") for column in ("node", "line", *_BUSES))
    node, line, *buses = (without_mark(each, only_formulas=True) for each in names)
    if not (node and line):
        raise table.error(row, f"{'line' if node else 'node'} is empty")
    return LineEnd(node, line, flow, limit).between(*buses).beside(telemetry)
