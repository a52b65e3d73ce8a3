"""The visible tabs of a workbook, as its spreadsheet would show them.

calamine gives the values. It shows an error, and a formula that was saved without its value, as an
empty cell, and makes room for a whole tab before anyone can ask its size. So we look first.
"""

import datetime
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from posixpath import join, normpath
from typing import IO
from xml.parsers import expat

from launcher.console import terminal
from launcher.sheets.cells import spelt
from node.errors import UserError, needs_extra
from node.system.text import MIB

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAX_UNPACKED = 256 * MIB
_MAX_CELLS = 20_000_000

Place = tuple[int, int]  # row and column, from 0
_Attributes = dict[str, str]


@dataclass
class Tab:
    name: str = ""
    rows: list[list[str]] = field(default_factory=list)
    has_rivals: bool = False  # other tabs are visible too
    last: Place = (0, 0)
    errors: dict[Place, str] = field(default_factory=dict)
    uncalculated: list[Place] = field(default_factory=list)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    is_ods: bool = False  # whose merged cells calamine cannot read

    def reaches(self, row: int, column: int) -> None:
        self.last = max(self.last[0], row), max(self.last[1], column)

    def put(self, place: Place, text: str) -> None:
        self.rows += [[] for _ in range(place[0] + 1 - len(self.rows))]
        cells = self.rows[place[0]]
        cells += [""] * (place[1] + 1 - len(cells))
        cells[place[1]] = text

    def unmerge_below(self, headers: int) -> None:
        """A merged cell speaks for each that it covers."""
        height, width = len(self.rows), len(self.rows[headers])
        for (top, left), (bottom, right) in self.merged:
            if headers < top < height and (text := "".join(self.rows[top][left : left + 1])):
                for row in range(top, min(bottom + 1, height)):
                    for column in range(left, min(right + 1, width)):
                        self.put((row, column), text)


def visible_tabs(data: bytes, path: Path) -> Iterator[Tab]:
    with needs_extra(f"reading {path.name}", "sheets"):
        import xlrd
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    unreadable = CalamineError, xlrd.XLRDError, zipfile.BadZipFile, expat.ExpatError
    try:
        seen = _look_at_zip(data, path) if data.startswith(ZIP) else _look_at_xls(data)
        for name, tab in seen.items():
            if (tab.last[0] + 1) * (tab.last[1] + 1) > _MAX_CELLS:
                raise UserError(
                    f"{path}: the tab {name!r} has more than {_MAX_CELLS:,} cells, as it reaches "
                    f"{_spelt_place(tab.last)}; delete what is stray there"
                )
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [x.name for x in workbook.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
        for name in names:
            tab = seen[name]
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=not tab.is_ods)
            if sheet.total_height * sheet.total_width > _MAX_CELLS:
                raise UserError(f"{path}: the tab {name!r} has more than {_MAX_CELLS:,} cells")
            tab.name, tab.has_rivals = name, len(names) > 1
            tab.rows = [[*map(_text, row)] for row in sheet.to_python(skip_empty_area=False)]
            tab.merged += [] if tab.is_ods else sheet.merged_cell_ranges
            for place, text in tab.errors.items():
                tab.put(place, text)
            yield tab
    except (*unreadable, ValueError, LookupError) as error:
        advice = "save it again, with no password"
        raise UserError(f"{path}: not readable as a workbook ({error}); {advice}") from None


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return spelt(value, digits=15)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _look_at_xls(data: bytes) -> defaultdict[str, Tab]:
    import xlrd

    found = defaultdict[str, Tab](Tab)
    try:
        book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())
    except Exception as error:  # it has many ways to say that a file is damaged
        raise ValueError(error) from None
    for sheet in book.sheets():
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    text = xlrd.error_text_from_code.get(cell.value, "#ERROR")
                    found[sheet.name].errors[row, column] = text
    return found


def _look_at_zip(data: bytes, path: Path) -> defaultdict[str, Tab]:
    found = defaultdict[str, Tab](Tab)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(each.file_size for each in archive.infolist()) > _MAX_UNPACKED:
            raise UserError(f"{path}: unpacks to more than {_MAX_UNPACKED:,} bytes")
        members = {name.lower(): name for name in archive.namelist()}

        def scan(member: str, *handlers: Callable[..., None]) -> None:
            with archive.open(members[member.lower()]) as file:
                _scan(file, *handlers)

        if "content.xml" in members:
            scan("content.xml", _OdsScan(found).start)
        elif "xl/workbook.xml" in members:
            listed: list[_Attributes] = []
            for member in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"):
                scan(member, lambda tag, attributes: listed.append({"": tag, **attributes}))
            targets = {x["Id"]: x["Target"] for x in listed if x[""] == "Relationship"}
            for each in (x for x in listed if x[""] == "sheet"):
                if each.get("state", "visible") == "visible":
                    cells = _XlsxScan(found[each["name"]])
                    member = normpath(join("xl", targets[each["id"]])).lstrip("/")
                    scan(member, cells.start, cells.text, cells.end)
        else:
            terminal.warn(f"{path.name}: a cell with an error reads as empty; save it as .xlsx")
    return found


def _scan(
    file: IO[bytes],
    start: Callable[[str, _Attributes], None],
    text: Callable[[str], None] | None = None,
    end: Callable[[str], None] | None = None,
) -> None:
    """Names come without their prefix, but for LibreOffice's own."""

    def bare(name: str) -> str:
        return name if name.startswith("calcext:") else name.rpartition(":")[2]

    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda x, keys: start(bare(x), {bare(k): keys[k] for k in keys})
    parser.CharacterDataHandler = text
    parser.EndElementHandler = (lambda name: end(bare(name))) if end else None
    parser.ParseFile(file)


class _XlsxScan:
    def __init__(self, tab: Tab) -> None:
        self._tab, self._place = tab, (-1, -1)
        self._kind = self._tag = self._value = ""
        self._has_formula = False

    def start(self, tag: str, attributes: _Attributes) -> None:
        self._tag, (row, column) = tag, self._place
        if tag == "row":
            self._place = int(attributes.get("r", row + 2)) - 1, -1
        elif tag == "c":
            self._place = _place_of(attributes["r"]) if "r" in attributes else (row, column + 1)
            self._kind, self._value, self._has_formula = attributes.get("t", "n"), "", False
        self._has_formula |= tag == "f"

    def text(self, text: str) -> None:
        if self._tag in ("v", "t"):
            self._value = (self._value + text.strip())[:40]

    def end(self, tag: str) -> None:
        if tag != "c" or not (self._value or self._has_formula):
            return
        self._tab.reaches(*self._place)
        if self._kind == "e":
            self._tab.errors[self._place] = self._value or "#ERROR"
        elif not self._value and self._kind != "str":  # which is how ="" is saved
            self._tab.uncalculated.append(self._place)


class _OdsScan:
    def __init__(self, tabs: defaultdict[str, Tab]) -> None:
        self._tabs, self._tab = tabs, Tab()
        self._row = self._rows = self._column = 0

    def start(self, tag: str, attributes: _Attributes) -> None:
        if tag == "table":
            self._tab, self._row, self._rows = self._tabs[attributes.get("name", "")], 0, 0
            self._tab.is_ods = True
        elif tag == "table-row":
            self._row, self._column = self._row + self._rows, 0
            self._rows = int(attributes.get("number-rows-repeated", 1))
        elif tag in ("table-cell", "covered-table-cell"):
            self._cell((self._row, self._column), attributes)
            self._column += int(attributes.get("number-columns-repeated", 1))

    def _cell(self, place: Place, attributes: _Attributes) -> None:
        tab, (row, column) = self._tab, place
        if attributes.get("calcext:value-type") == "error":
            tab.errors[place] = "#ERROR"
        elif "formula" in attributes and "value-type" not in attributes:
            tab.uncalculated.append(place)
        if attributes.keys() & {"value-type", "formula"}:
            repeats = int(attributes.get("number-columns-repeated", 1))
            tab.reaches(row + self._rows - 1, column + repeats - 1)
        down, across = (int(attributes.get(f"number-{x}-spanned", 1)) for x in ("rows", "columns"))
        if down * across > 1:
            tab.merged.append((place, (row + down - 1, column + across - 1)))


def _place_of(reference: str) -> Place:
    letters = re.match("[A-Z]{0,3}", reference.upper())
    assert letters
    column = sum((ord(x) - ord("@")) * 26**at for at, x in enumerate(reversed(letters[0])))
    return int(reference[letters.end() :]) - 1, column - 1


def _spelt_place(place: Place) -> str:
    letters, column = "", place[1] + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{place[0] + 1}"
