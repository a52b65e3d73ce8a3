"""Writing a topology's sheets, over those that the user may have filled in."""

import contextlib
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from launcher.fleet.generated import checksum, keep_copy
from launcher.fleet.topology import Topology
from launcher.sheets.cells import number_in, spelt
from launcher.sheets.merging import Merge, is_filled_in
from launcher.sheets.prefill import POINTS, STATIONS, files_of, find_sheet, prefilled, sheet_path
from launcher.sheets.sheet import DECIMAL_COLUMNS, NAME_COLUMNS, Sheet, SheetRow, format_csv
from node.system.text import write_atomically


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
