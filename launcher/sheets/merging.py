"""A user's sheet, brought up to date with a changed model."""

import math
from collections.abc import Collection
from dataclasses import replace

from launcher.sheets.cells import number_in
from launcher.sheets.sheet import EVERY, GONE, NEW, OPEN, Sheet, SheetRow, line_key


class Merge:
    """A cell follows the model unless the user has changed it."""

    def __init__(self, before: Sheet, mine: Sheet, after: Sheet, lines_out: Collection[str]):
        self.clashes: list[str] = []
        self._before, self._mine, self._after = before, mine, after
        self._was, self._now = ({row.key: row for row in x.rows} for x in (before, after))
        self._out = set(map(line_key, lines_out))

    def has_edits(self) -> bool:
        is_same = [row.key for row in self._mine.rows] == list(self._was) and not self._mine.title
        own_columns = self._mine.headers.keys() - self._before.headers.keys()
        return bool(own_columns) or not is_same or any(map(self._edits, self._mine.rows))

    def merged(self) -> Sheet:
        """In the user's order, with new rows after the last of their station."""
        rows = [kept for row in self._mine.rows if (kept := self._updated(row))]
        present = {row.key for row in rows}
        last_of = {row.key[0]: index for index, row in enumerate(rows)}
        placed = list(enumerate(rows))
        for key, row in self._now.items():
            if key not in present and row.key[0] != EVERY:
                added = SheetRow(0, row.cells | {"state": NEW})
                placed.append((last_of.get(key[0], len(rows)), added))
        rows = [row for _, row in sorted(placed, key=lambda each: each[0])]
        used = {column for row in rows for column in row.cells}
        more = {x: x for x in self._after.headers if x in used and x not in self._mine.headers}
        return replace(self._mine, headers=self._mine.headers | more, rows=rows)

    def _updated(self, row: SheetRow) -> SheetRow | None:
        was, now, edits = self._was.get(row.key), self._now.get(row.key), self._edits(row)
        if now is None:
            if was is None and row["state"].lower() != OPEN:
                return row
            if row.key[1] in self._out and row["state"].lower() != GONE:
                # It is still there, and will carry power again.
                return _with(row, {"state": OPEN})
            return _with(row, {"state": GONE}) if edits else None
        if was is None and row.key[0] == EVERY:
            return row
        if was is None:  # the user's own row, or one that has come back
            cells = {x: cell for x, cell in now.cells.items() if not row[x]}
            self._note_clashes(row, now, now.cells.keys() - cells.keys())
            return _with(row, cells | {"state": NEW})
        changed = {x for x in was.cells.keys() | now.cells.keys() if self._differ(x, was, now)}
        self._note_clashes(row, now, changed & edits)
        cells = {column: now[column] for column in changed - edits}
        return _with(row, cells | ({"state": ""} if row["state"] == NEW else {}))

    def _edits(self, row: SheetRow) -> set[str]:
        was = self._was.get(row.key, SheetRow(0, {}))
        columns = (row.cells.keys() | was.cells.keys()) - {"station", "line"}
        columns -= {"state"} if row["state"] == NEW else set()
        return {column for column in columns if self._differ(column, was, row)}

    def _differ(self, column: str, model: SheetRow, other: SheetRow) -> bool:
        if column in ("limit_mw", "scale", "sign") and model[column] and other[column]:
            try:
                numbers = (number_in(x[column], self._mine.decimal) for x in (model, other))
                return not math.isclose(*numbers, rel_tol=1e-7)
            except ValueError:
                pass
        return line_key(model[column]) != line_key(other[column])

    def _note_clashes(self, row: SheetRow, now: SheetRow, columns: set[str]) -> None:
        self.clashes += [
            f"line {row['line']} at {row['station']}: your {column} of {row[column] or 'none'} "
            f"stays, though the model now has {now[column] or 'none'}"
            for column in sorted(columns - {"station", "line"})
            if self._differ(column, now, row)
        ]


def is_filled_in(before: Sheet, mine: Sheet) -> bool:
    return Merge(before, mine, before, ()).has_edits()


def _with(row: SheetRow, cells: dict[str, str]) -> SheetRow:
    return SheetRow(row.number, {x: cell for x, cell in (row.cells | cells).items() if cell})
