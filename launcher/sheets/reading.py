"""Sheets in the forms that spreadsheets save: delimited text, and workbooks."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from launcher.console import terminal
from launcher.sheets.cells import without_mark
from launcher.sheets.sheet import (
    DECIMAL_COLUMNS,
    Mistakes,
    Sheet,
    SheetRow,
    column_of,
    station_key,
)
from launcher.sheets.workbooks import OLD_EXCEL, ZIP, Tab, visible_tabs
from node.errors import UserError
from node.schema.fields import Name
from node.schema.files import problem_of
from node.sources.tables.numbers import decimal_mark
from node.sources.tables.table import TITLE_ROWS, splittings
from node.system.text import MIB, decode, read_bytes

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_MAX_BYTES = 64 * MIB

_Cells = list[list[str]]
_Columns = Callable[[Sequence[str]], list[str]]


def read_sheet(
    path: Path, required: Sequence[str], spellings: Mapping[str, Sequence[str]] | None = None
) -> Sheet:
    """A workbook gives the first visible tab that has the required columns.

    `spellings` has other headers for some columns, the best first.
    """
    columns = partial(_columns, spellings=spellings or {})
    data = read_bytes(path, _MAX_BYTES)
    is_workbook = data.startswith((ZIP, OLD_EXCEL))
    for delimiter, records in () if is_workbook else _splits(data, path):
        if (start := _headers_in(records, required, columns)) is not None:
            return _sheet(path, records, start, delimiter, columns)
    for tab in visible_tabs(data, path) if is_workbook else ():
        top = list(map(_tidy, tab.rows[:TITLE_ROWS]))
        if (start := _headers_in(top, required, columns)) is not None:
            return _from_tab(path, tab, start, columns)
    where = " of a visible tab" * is_workbook
    raise UserError(f"{path}: no row of headers{where} has {' and '.join(required)}")


def _columns(headers: Sequence[str], spellings: Mapping[str, Sequence[str]]) -> list[str]:
    found = list(map(column_of, headers))
    for column, others in spellings.items():
        if other := next((x for x in map(column_of, others) if x in found), None):
            found[found.index(other)] = column
    return found


def _headers_in(records: _Cells, required: Sequence[str], columns: _Columns) -> int | None:
    rows = enumerate(records[:TITLE_ROWS])
    return next((at for at, cells in rows if set(required) <= set(columns(cells))), None)


def _from_tab(path: Path, tab: Tab, start: int, columns: _Columns) -> Sheet:
    if tab.has_rivals:
        terminal.note(f"{path.name}: the tab {tab.name!r} was read, and no other")
    tab.unmerge_below(start)
    sheet, mistakes = _sheet(path, list(map(_tidy, tab.rows)), start, "", columns), Mistakes()
    for row, column in tab.uncalculated:
        if row > start and (header := "".join(tab.rows[start][column : column + 1])):
            problem = f"{header}: its formula has no value yet; open the workbook, and save it"
            mistakes.add(sheet, SheetRow(row + 1, {}), problem)
    mistakes.refuse()
    return sheet


def _sheet(path: Path, records: _Cells, start: int, delimiter: str, columns: _Columns) -> Sheet:
    headers: dict[str, str] = {}
    written = records[start]
    padded = written + [""] * (max(map(len, records[start:])) - len(written))
    for position, (header, name) in enumerate(zip(padded, columns(padded), strict=True)):
        # Columns with no header hold the user's own remarks.
        column = name or f"#{position + 1}"
        if column in headers:
            raise UserError(f"{path}: row {start + 1}: two columns are headed {header!r}")
        headers[column] = header
    rows = [
        SheetRow(
            number, {column: cell for column, cell in zip(headers, cells, strict=False) if cell}
        )
        for number, cells in enumerate(records[start + 1 :], start + 2)
        if any(cells) and cells != written
    ]
    numbers = (row[column] for row in rows for column in DECIMAL_COLUMNS)
    decimal = decimal_mark(numbers, "." if delimiter == "," else None) if delimiter else None
    return Sheet(path, headers, rows, decimal, delimiter, records[:start])


def _tidy(cells: Sequence[str]) -> list[str]:
    found = list(map(without_mark, cells))
    while found and not found[-1]:
        found.pop()
    return found


def _splits(data: bytes, path: Path) -> Iterator[tuple[str, _Cells]]:
    text = decode(data, path, fallback=True).rstrip("\x1a")
    text = re.sub(r'^"?sep=."?[,;\t]*\n', "", text)  # Excel does not count this line as a row
    for delimiter, records in splittings(text, path):
        yield delimiter, [_tidy(cells) for _, cells in records]


def read_stations_of(path: Path, buses: Sequence[str]) -> dict[str, str]:
    """By bus. One that the model knows only by number can be given as that."""
    sheet, mistakes = read_sheet(path, ("bus", "station")), Mistakes()
    known = {station_key(name): name for name in buses}
    names: TypeAdapter[str] = TypeAdapter(Name)
    spelling: dict[str, str] = {}
    first_with: dict[str, SheetRow] = {}
    found = {}
    for row in (row for row in sheet.rows if row["station"]):
        bus = known.get(station_key(row["bus"])) or known.get(f"bus{row['bus']}")
        if bus is None:
            mistakes.add_unknown(sheet, row, "bus", row["bus"], buses)
            continue
        if (first := first_with.setdefault(bus, row)).key != row.key:
            mistakes.add(sheet, row, f"row {first.number} puts {bus} in another station")
        try:
            name = names.validate_python(row["station"])
        except ValidationError as error:
            mistakes.add(sheet, row, f"station: {problem_of(error.errors()[0])}")
        else:
            found[bus] = spelling.setdefault(station_key(name), name)
    mistakes.refuse()
    return found
