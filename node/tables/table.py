"""Finding named columns in CSV or JSON text."""

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from node.errors import UserError
from node.tables.numbers import decimal_mark, parse_number

# A column's name, and the other headers that mean the same once folded by `fold`.
Columns = Mapping[str, Sequence[str]]

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 50


@dataclass(frozen=True)
class Row:
    place: str  # for messages: "line 3" or "entry 2"
    cells: dict[str, str]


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


def fold(header: str) -> str:
    return re.sub(r"[\W_]+", "", header.casefold())


def read_table(
    text: str, origin: str, columns: Columns, numeric: Sequence[str], decimal: str | None = None
) -> Table:
    if not text.strip():
        raise UserError(f"{origin}: is empty")
    if re.match(r"\s*(\[\s*([\[{\]]|$)|\{)", text):
        rows, usual_mark = list(_json_rows(text, origin, columns)), "."
    else:
        delimiter, rows = _csv_rows(text, origin, columns)
        # Where the comma is the decimal mark, spreadsheets do not separate cells with it.
        usual_mark = "." if delimiter == "," else ""
    if not rows:
        raise UserError(f"{origin}: has no rows of data")
    cells = [row.cells[column] for row in rows for column in numeric]
    if any("," in cell for cell in cells):
        usual_mark = ""
    return Table(origin, rows, decimal or decimal_mark(cells, usual_mark or None))


def _positions(headers: Sequence[str], columns: Columns) -> dict[str, list[int]]:
    """Where each column stands. Its earlier spellings win over its later ones."""
    folded = [fold(header) for header in headers]
    found = {}
    for column, spellings in columns.items():
        for spelling in (fold(column), *spellings):
            if spelling in folded:
                found[column] = [i for i, header in enumerate(folded) if header == spelling]
                break
    return found


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _csv_rows(text: str, origin: str, columns: Columns) -> tuple[str, list[Row]]:
    best: dict[str, list[int]] = {}
    try:
        for delimiter in _DELIMITERS:
            records = _records(text, delimiter)
            for _, (line, header) in zip(range(_TITLE_ROWS), records, strict=False):
                found = _positions(header, columns)
                if len(found) == len(columns):
                    places = _only_positions(found, f"{origin}: line {line}")
                    return delimiter, list(_body(text, origin, header, places, records))
                best = max(best, found, key=len)
    except csv.Error as error:
        raise UserError(f"{origin}: not readable as CSV: {error}") from None
    missing = ", ".join(column for column in columns if column not in best)
    raise UserError(f"{origin}: no header row has {missing}; expected {','.join(columns)}")


def _only_positions(found: dict[str, list[int]], place: str) -> dict[str, int]:
    for column, positions in found.items():
        if len(positions) > 1:
            raise UserError(f"{place}: {column} appears twice; remove or rename one")
    return {column: positions[0] for column, positions in found.items()}


def _body(
    text: str,
    origin: str,
    header: list[str],
    places: dict[str, int],
    records: Iterator[tuple[int, list[str]]],
) -> Iterator[Row]:
    unfinished_line = text.count("\n") + 1
    named = max(i for i, name in enumerate(header) if name) + 1
    for line, cells in records:
        filled = [cell for cell in cells if cell]
        is_comment = len(filled) == 1 and filled[0].startswith("#") and line != unfinished_line
        is_units = set(map(fold, filled)) == {"mw"}
        if filled in ([], ["\x1a"]) or is_comment or is_units or cells == header:
            continue
        if any("\n" in cells[i] for i in places.values() if i < len(cells)):
            raise UserError(f"{origin}: line {line}: a cell spans lines; is a quote left open?")
        if any(cells[len(header) :]):
            raise UserError(
                f"{origin}: line {line}: {len(cells)} cells under {len(header)} headers; "
                "put quotes round cells that contain the separator"
            )
        if len(cells) <= max(places.values()) or (line == unfinished_line and len(cells) < named):
            raise UserError(
                f"{origin}: line {line}: only {len(cells)} of {named} cells; "
                "is the file half written?"
            )
        yield Row(f"line {line}", {column: cells[i] for column, i in places.items()})


class _Pairs(list[tuple[str, Any]]):
    """A JSON object with its repeated keys kept, so that they can be refused."""


def _json_rows(text: str, origin: str, columns: Columns) -> Iterator[Row]:
    try:
        # Numbers stay text, with an exponent so that none can be taken for 1.234 thousand.
        data = json.loads(text, object_pairs_hook=_Pairs, parse_float=lambda n: f"{float(n):.17e}")
    except (ValueError, RecursionError) as error:
        raise UserError(f"{origin}: not valid JSON: {error}; is the file half written?") from None
    if isinstance(data, _Pairs):
        listed = [value for key, value in data if fold(key) == "lines"]
        data = listed[0] if len(listed) == 1 else None
    if type(data) is not list or not all(isinstance(entry, _Pairs) for entry in data):
        raise UserError(f'{origin}: expected a list of objects, alone or under "lines"')
    for number, entry in enumerate(data, 1):
        place = f"entry {number}"
        found = _only_positions(
            _positions([key for key, _ in entry], columns), f"{origin}: {place}"
        )
        for column in columns:
            if column not in found:
                raise UserError(f"{origin}: {place}: {column} is missing")
        values = {column: entry[i][1] for column, i in found.items()}
        yield Row(place, {key: "" if v is None else str(v).strip() for key, v in values.items()})
