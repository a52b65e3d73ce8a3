"""A sheet as rows of text under folded headers, whatever file it came from."""

import csv
import difflib
import io
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from launcher.sheets.cells import as_text
from node.errors import UserError, printable

EVERY = "*"  # in place of a name: a row of defaults
NEW, GONE, OPEN = "new", "gone", "open"  # in the column `state`
NO_GATEWAY = "none"  # as a station's `source`: it is a neighbour's
NAME_COLUMNS = ("station", "line", "bus", "to_bus", "far_station")
DECIMAL_COLUMNS = ("limit_mw", "scale", "limit_a", "voltage_kv")
_SPELLINGS = {"name": "station", "far_end": "far_station", "kind": "source", "limit": "limit_mw"}
_SUGGESTIONS = 20
_LIKE_A_DATE = re.compile(r"\d+[-./ ][^\W\d]{3}|[^\W\d]{3}-\d\d$|\d+[-./]\d+[-./]\d+$|\d{5}$")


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


class Mistakes:
    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._unknown: dict[tuple[str, str], str] = {}

    def add(self, sheet: Sheet, row: SheetRow | None, problem: str) -> None:
        self._rows[sheet.path.name, problem] |= {row.number} if row else set()

    def add_unknown(
        self, sheet: Sheet, row: SheetRow, kind: str, name: str, known: Collection[str]
    ) -> None:
        self.add(sheet, row, self.unknown(kind, name, known))

    def unknown(self, kind: str, name: str, known: Collection[str]) -> str:
        """Only the first few get a suggestion, since each means a look at every known name."""
        if (kind, name) not in self._unknown:
            nearby = known if len(self._unknown) < _SUGGESTIONS else ()
            self._unknown[kind, name] = unknown_name(kind, name, nearby)
        return self._unknown[kind, name]

    def lines(self) -> list[str]:
        """By sheet and row. What many rows have in common is said once."""
        found = sorted(self._rows.items(), key=lambda x: (x[0][0], min(x[1], default=0)))
        return [printable(f"{sheet}: {_rows(rows)}{problem}") for (sheet, problem), rows in found]

    def refuse(self) -> None:
        if lines := self.lines():
            raise UserError("\n  ".join([f"{len(lines)} mistake(s) in the sheets:", *lines]))


def unknown_name(kind: str, name: str, known: Collection[str]) -> str:
    """For a name that is not among those known, with the likely cause."""
    if _LIKE_A_DATE.match(name):
        advice = "; if the spreadsheet has made a date of it, type it again after an apostrophe"
    elif close := difflib.get_close_matches(name, known, 1):
        advice = f"; did you mean {close[0]!r}?"
    else:
        advice = "; was the sheet saved as UTF-8?" * (not all(map(str.isascii, known)))
    return f"no {kind} is named {name!r}{advice}"


def _rows(numbers: set[int]) -> str:
    firsts = sorted(each for each in numbers if each - 1 not in numbers)
    lasts = sorted(each for each in numbers if each + 1 not in numbers)
    runs = [str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True)]
    return f"row{'s' * (len(numbers) > 1)} {', '.join(runs)}: " if numbers else ""
