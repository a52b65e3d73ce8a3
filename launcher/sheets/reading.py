"""Sheets in the forms that spreadsheets save: delimited text, and workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from launcher.sheets.cells import spelt, without_mark
from launcher.sheets.sheet import (
    DECIMAL_COLUMNS,
    Mistakes,
    Sheet,
    SheetRow,
    column_of,
    station_key,
    unknown_name,
)
from node.errors import UserError, needs_extra
from node.schema.fields import Name
from node.schema.files import problem_of
from node.sources.tables.numbers import decimal_mark
from node.sources.tables.table import TITLE_ROWS, splittings
from node.system.text import MIB, decode, read_bytes

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_MAX_BYTES, _MAX_UNPACKED = 64 * MIB, 256 * MIB
_MAX_CELLS = 20_000_000
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_Cells = list[list[str]]


def read_sheet(path: Path, required: Sequence[str]) -> Sheet:
    """A workbook gives the first tab that has the required columns."""
    data = read_bytes(path, _MAX_BYTES)
    is_workbook = data.startswith((_ZIP, _OLD_EXCEL))
    for delimiter, records in _tabs(data, path) if is_workbook else _splits(data, path):
        for index, cells in enumerate(records[:TITLE_ROWS]):
            if set(required) <= set(map(column_of, cells)):
                return _sheet(path, records, index, delimiter)
    raise UserError(f"{path}: no row of headers has {' and '.join(required)}")


def _sheet(path: Path, records: _Cells, start: int, delimiter: str) -> Sheet:
    headers: dict[str, str] = {}
    written = records[start]
    for position in range(max(map(len, records[start:]))):
        header = written[position] if position < len(written) else ""
        # Columns with no header hold the user's own remarks.
        column = column_of(header) or f"#{position + 1}"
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


def _tabs(data: bytes, path: Path) -> Iterator[tuple[str, _Cells]]:
    with needs_extra(f"reading {path.name}"):
        from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(each.file_size for each in archive.infolist()) > _MAX_UNPACKED:
                    raise UserError(f"{path}: unpacks to more than {_MAX_UNPACKED:,} bytes")
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in workbook.sheet_names:
            tab = workbook.get_sheet_by_name(name)
            if tab.total_height * tab.total_width > _MAX_CELLS:
                raise UserError(f"{path}: the tab {name!r} has more than {_MAX_CELLS:,} cells")
            yield "", [_tidy([*map(_text, row)]) for row in tab.to_python(skip_empty_area=False)]
    except (CalamineError, zipfile.BadZipFile) as error:
        advice = "save it again, with no password"
        raise UserError(f"{path}: not readable as a workbook ({error}); {advice}") from None


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return spelt(value, digits=15)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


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
            mistakes.add(sheet, row, unknown_name("bus", row["bus"], buses))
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
