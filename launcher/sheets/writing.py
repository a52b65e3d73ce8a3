"""Writing a topology's sheets, over those that the user may have filled in."""

import contextlib
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from launcher.fleet.generated import checksum, keep_copy
from launcher.fleet.topology import Topology
from launcher.sheets.cells import number_in, spelt
from launcher.sheets.prefill import POINTS, STATIONS, files_of, find_sheet, prefilled, sheet_path
from launcher.sheets.sheet import (
    DECIMAL_COLUMNS,
    EVERY,
    GONE,
    NAME_COLUMNS,
    NEW,
    OPEN,
    Sheet,
    SheetRow,
    format_csv,
    line_key,
)
from node.system.text import write_atomically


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


@dataclass
class Rewrite:
    """What is to become of one sheet. Nothing is written before `carry_out`."""

    kind: str
    topology: Path
    text: str | None  # None leaves the user's file as it is
    unedited: Collection[str]  # checksums of files that need no copy
    clashes: list[str] = field(default_factory=list)

    @property
    def checksums(self) -> list[str]:
        if self.text is not None:
            return [checksum(self.text.encode())]
        present = (checksum(file.read_bytes()) for file in files_of(self.topology, self.kind))
        return [each for each in present if each in self.unedited]

    def carry_out(self) -> list[str]:
        """Returns notes for the user."""
        if self.text is None:
            return []
        target, files = sheet_path(self.topology, self.kind), files_of(self.topology, self.kind)
        copies = {x: keep_copy(x) for x in files if checksum(x.read_bytes()) not in self.unedited}
        write_atomically(target, self.text)
        for file in files:
            if not file.samefile(target):
                file.unlink()
        return [
            f"{file} is kept as {copy}" + f"; go on in {target}" * (file != target)
            for file, copy in copies.items()
        ]


class Sheets:
    """Those beside a topology file, as they are before it is written again."""

    def __init__(self, path: Path, before: Topology | None) -> None:
        self._before = before
        self._unedited = before.model.sheets if before else []
        self._mine = {kind: find_sheet(path, kind, self._unedited) for kind in (STATIONS, POINTS)}
        self.are_filled_in = any(
            mine and is_filled_in(self._as_it_was(kind, mine), mine)
            for kind, mine in self._mine.items()
        )

    def rewrites(
        self, after: Topology, lines_out: Collection[str], decimal: str | None
    ) -> list[Rewrite]:
        found = []
        for kind, mine in self._mine.items():
            text, clashes = None, []
            if mine and self.are_filled_in:
                fresh = prefilled(after, kind, _mark_in(mine))
                merge = Merge(self._as_it_was(kind, mine), mine, fresh, lines_out)
                if (merged := merge.merged()) != mine:
                    text = format_csv(merged if mine.separator else _as_text_file(merged, decimal))
                clashes = merge.clashes
            else:
                text = format_csv(prefilled(after, kind, decimal or "."))
            found.append(Rewrite(kind, after.path, text, self._unedited, clashes))
        return found

    def _as_it_was(self, kind: str, mine: Sheet) -> Sheet:
        if self._before is None:
            return replace(mine, rows=[])
        return prefilled(self._before, kind, _mark_in(mine))


def _mark_in(sheet: Sheet) -> str:
    return sheet.decimal or ("," if sheet.separator == ";" else ".")


def _as_text_file(workbook: Sheet, decimal: str | None) -> Sheet:
    """A workbook's cells may have either mark, but those of a text file must agree."""

    def cell(column: str, text: str) -> str:
        with contextlib.suppress(ValueError):
            if column in DECIMAL_COLUMNS:
                return spelt(number_in(text, None), decimal or ".", digits=15)
        if decimal == "," and column not in NAME_COLUMNS and re.fullmatch(r"-?\d+\.\d+", text):
            return text.replace(".", ",")
        return text

    rows = [
        SheetRow(0, {x: cell(x, text) for x, text in row.cells.items()}) for row in workbook.rows
    ]
    return replace(workbook, rows=rows, separator=";" if decimal == "," else ",")
