"""A table of named columns, from CSV or JSON text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from node.errors import UserError
from node.sources.tables.headers import Columns, Wanted, fold
from node.sources.tables.numbers import decimal_mark, parse_number
from node.sources.tables.rows import Row, csv_rows, json_rows

__all__ = ["Columns", "Row", "Table", "fold", "read_table", "read_wanted"]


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
