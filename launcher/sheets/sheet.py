"""A sheet as rows of text under folded headers, whatever file it came from."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from launcher.sheets.cells import as_text

EVERY = "*"  # in place of a name: a row of defaults
NEW, GONE, OPEN = "new", "gone", "open"  # in the column `state`
NAME_COLUMNS = ("station", "line", "bus", "to_bus", "far_station")
DECIMAL_COLUMNS = ("limit_mw", "scale", "limit_a", "voltage_kv")
_SPELLINGS = {"name": "station", "far_end": "far_station", "kind": "source", "limit": "limit_mw"}


@dataclass(frozen=True)
class SheetRow:
    number: int  # as the spreadsheet counts; 0 if it is in no file yet
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    @property
    def key(self) -> tuple[str, str]:
        return station_key(self["station"]), line_key(self["line"])

    @property
    def is_comment(self) -> bool:
        return self["station"].startswith("#")


@dataclass(frozen=True)
class Sheet:
    path: Path
    headers: dict[str, str]  # as written, by column
    rows: list[SheetRow]
    decimal: str | None = "."  # None if it has to be seen from each cell
    separator: str = ","  # empty for a workbook
    title: Sequence[Sequence[str]] = ()  # the rows above the headers

    def place(self, row: SheetRow) -> str:
        return f"{self.path.name}: row {row.number}"


def station_key(name: str) -> str:
    return line_key(name).casefold()


def line_key(name: str) -> str:
    return " ".join(name.split())


def column_of(header: str) -> str:
    folded = re.sub(r"[^\w.]+", "_", header.casefold()).strip("_")
    return _SPELLINGS.get(folded, folded)


def format_csv(sheet: Sheet) -> str:
    """With the mark by which Excel knows UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=sheet.separator)
    for cells in (*sheet.title, sheet.headers.values()):
        writer.writerow(as_text(cell, True) for cell in cells)
    for row in sheet.rows:
        writer.writerow(as_text(row[each], each not in NAME_COLUMNS) for each in sheet.headers)
    return "\ufeff" + text.getvalue()
