"""A table of named columns, from CSV or JSON text."""

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from node.errors import UserError
from node.sources.tables import headers
from node.sources.tables.headers import UNIT_WORD, Columns, Header, Wanted, fold
from node.sources.tables.numbers import decimal_mark, parse_number

DELIMITERS = ",;\t|"
TITLE_ROWS = 50  # that may stand above the headers
# A row of units that names none, a Markdown fence, and the end mark of DOS.
_FILLERS = {"-", "```", "\x1a"}
_WITH_UNIT = re.compile(rf"(.*[\d)])\s*({UNIT_WORD})", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"\bin ([kG]W|kVA)\b|[(\[]([kG]W|kVA)[)\]]|\b[Uu]nits?\W+([kG]W|kVA)\b")


class MissingColumns(UserError):
    def __init__(self, message: str, columns: list[str]) -> None:
        super().__init__(message)
        self.columns = columns


@dataclass(frozen=True)
class Row:
    place: str  # for messages: "line 3" or "entry 2"
    cells: dict[str, str]
    flags: tuple[tuple[str, str], ...] = ()  # header and cell
    # Every unit that is stated for a column. Under "" are those that do not say for which.
    units: tuple[tuple[str, str], ...] = ()


def _row(place: str, header: Header, cells: Sequence[str], stated: Mapping[str, str]) -> Row:
    def at(position: int) -> str:
        return cells[position] if position < len(cells) else ""

    found = {column: at(i) for column, i in header.places.items()}
    units = [*header.units.items(), *stated.items(), *((c, at(i)) for c, i in header.unit_places)]
    for column in header.units:
        if found[column][-1:].isalpha() and (suffixed := _WITH_UNIT.fullmatch(found[column])):
            found[column] = suffixed[1]
            units.append((column, suffixed[2]))
    flags = tuple((header.names[i], at(i)) for i in header.flags)
    return Row(place, found, flags, tuple(each for each in units if each[1]))


def splittings(text: str, origin: object) -> Iterator[tuple[str, Iterator[tuple[int, list[str]]]]]:
    """Each delimiter, with the numbered records that it gives. Headers tell which is right."""

    def records(delimiter: str) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, [cell.strip() for cell in cells]
        except csv.Error as error:
            problem = f"not readable as CSV: {error}; is a quote left open?"
            raise UserError(f"{origin}: line {reader.line_num}: {problem}") from None

    return ((delimiter, records(delimiter)) for delimiter in DELIMITERS)


def csv_rows(text: str, origin: str, wanted: Wanted) -> tuple[str, list[Row]]:
    """The delimiter and the rows."""
    best: dict[str, list[int]] = {}
    nearest: list[str] = []
    for delimiter, records in splittings(text, origin):
        for _, (line, names) in zip(range(TITLE_ROWS), records, strict=False):
            found, header = _as_header(tuple(names), wanted, f"{origin}: line {line}")
            if header:
                stated = _unit_in_title(text.split("\n", line - 1)[:-1], header)
                return delimiter, list(_body(text, origin, header, records, stated))
            if len(found) > len(best):
                best, nearest = found, names
    missing = [column for column in wanted.required if column not in best]
    seen = f", but the nearest has {','.join(nearest)[:200]!r}" if nearest else ""
    raise MissingColumns(
        f"{origin}: no header row has {', '.join(map(wanted.label, missing))}; "
        f"expected {','.join(map(wanted.label, wanted.required))}{seen}",
        missing,
    )


@lru_cache(maxsize=16)  # a file is read every second, and its headers stay
def _as_header(
    names: tuple[str, ...], wanted: Wanted, place: str
) -> tuple[dict[str, list[int]], Header | None]:
    found = headers.positions(names, wanted.required, wanted)
    is_whole = len(found) == len(wanted.required)
    return found, headers.header_of(list(names), wanted, place) if is_whole else None


def _unit_in_title(title: list[str], header: Header) -> dict[str, str]:
    said = _UNIT_IN_TITLE.search("\n".join(title))
    unit = said[said.lastindex or 0] if said else ""
    return {column: unit for column, own in header.units.items() if not own}


def _units_row(header: Header, cells: list[str]) -> dict[str, str] | None:
    under = {
        column: cells[header.places[column]].strip("()[]- ")
        for column in header.units
        if header.places[column] < len(cells)
    }
    if any(char.isdigit() for cell in under.values() for char in cell):
        return None
    is_named = any(re.fullmatch(UNIT_WORD, cell, re.IGNORECASE) for cell in under.values())
    return under if is_named else None


def _body(
    text: str,
    origin: str,
    header: Header,
    records: Iterator[tuple[int, list[str]]],
    stated: dict[str, str],
) -> Iterator[Row]:
    unfinished_line, names, used = text.count("\n") + 1, header.names, header.used()
    named = max(i for i, name in enumerate(names) if name) + 1
    needed = max(header.places.values()) + 1
    may_be_units = True
    for line, cells in records:
        filled = [cell for cell in cells if cell]
        is_comment = len(filled) == 1 and filled[0].startswith("#") and line != unfinished_line
        if set(filled) <= _FILLERS or is_comment or cells == names:
            may_be_units |= cells == names
            continue
        is_mw = set(map(fold, filled)) == {"mw"}
        if (may_be_units or is_mw) and ((units := _units_row(header, cells)) or is_mw):
            stated, may_be_units = units or stated, False
            continue
        may_be_units = False
        if any("\n" in cells[i] for i in used if i < len(cells)):
            raise UserError(f"{origin}: line {line}: a cell spans lines; is a quote left open?")
        if any(cells[len(names) :]):
            raise UserError(
                f"{origin}: line {line}: {len(cells)} cells under {len(names)} headers; "
                "put quotes round cells that contain the separator"
            )
        if len(cells) < (named if line == unfinished_line else needed):
            raise UserError(
                f"{origin}: line {line}: only {len(cells)} of {named} cells; "
                "is the file half written?"
            )
        yield _row(f"line {line}", header, cells, stated)


class _Pairs(list[tuple[str, Any]]):
    """A JSON object with its repeated keys kept, so that they can be refused."""


def json_rows(text: str, origin: str, wanted: Wanted) -> Iterator[Row]:
    try:
        # Numbers stay text, with an exponent so that none can be taken for 1.234 thousand.
        data = json.loads(text, object_pairs_hook=_Pairs, parse_float=lambda n: f"{float(n):.17e}")
    except (ValueError, RecursionError) as error:
        raise UserError(f"{origin}: not valid JSON: {error}; is the file half written?") from None
    shared = []  # a quality or unit beside the list holds for every entry
    if isinstance(data, _Pairs):
        about_all = "|".join([*wanted.flags, *wanted.units])
        shared = [pair for pair in data if about_all and re.fullmatch(about_all, fold(pair[0]))]
        listed = [value for key, value in data if fold(key) == "lines"]
        data = listed[0] if len(listed) == 1 else None
    if type(data) is not list or not all(isinstance(entry, _Pairs) for entry in data):
        raise UserError(f'{origin}: expected a list of objects, alone or under "lines"')
    for number, entry in enumerate(data, 1):
        place, pairs = f"entry {number}", [*entry, *shared]
        header = headers.header_of([key for key, _ in pairs], wanted, f"{origin}: {place}")
        if missing := [column for column in wanted.required if column not in header.places]:
            label = wanted.label(missing[0])
            raise MissingColumns(f"{origin}: {place}: {label} is missing", missing)
        yield _row(place, header, ["" if v is None else str(v).strip() for _, v in pairs], {})


@dataclass(frozen=True)
class Table:
    origin: str
    rows: list[Row]
    decimal: str | None

    def error(self, row: Row, problem: str) -> UserError:
        return UserError(f"{self.origin}: {row.place}: {problem}")

    def number(self, row: Row, column: str) -> float:
        try:
            return parse_number(row.cells[column], self.decimal)
        except ValueError as error:
            raise self.error(row, f"{column} {error}") from None


def read_table(
    text: str, origin: str, columns: Columns, numeric: Sequence[str], decimal: str | None = None
) -> Table:
    return read_wanted(text, origin, Wanted(columns, numeric), decimal)


def read_wanted(text: str, origin: str, wanted: Wanted, decimal: str | None = None) -> Table:
    if not text.strip():
        raise UserError(f"{origin}: is empty")
    if re.match(r"\s*(\[\s*([\[{\]]|$)|\{)", text):
        rows, usual_mark = list(json_rows(text, origin, wanted)), "."
    else:
        delimiter, rows = csv_rows(text, origin, wanted)
        # Where the comma is the decimal mark, spreadsheets do not separate cells with it.
        usual_mark = "." if delimiter == "," else ""
    if not rows:
        raise UserError(f"{origin}: has no rows of data")
    cells = [row.cells.get(column, "") for row in rows for column in wanted.numeric]
    if any("," in cell for cell in cells):
        usual_mark = ""
    return Table(origin, rows, decimal or decimal_mark(cells, usual_mark or None))
