"""A file that comes again with nothing new but its flows, as most do each second."""

import re
from collections.abc import Callable

from node.schema.fields import MAX_MW
from node.sources.tables.entries import Entry
from node.sources.tables.numbers import PLAIN_NUMBER
from node.sources.tables.table_values import Snapshot
from node.sources.tables.units import FLOW

# Signs of quoting, of JSON, or of a separator beside which a comma may be a decimal mark.
_NOT_PLAIN_CSV = re.compile(r'[";\t|{]')
_UNCONVERTED = {"mw", "mva", "a"}


class Refilling:
    """Gives what `parse` would, but puts new flows into the last snapshot where that is safe."""

    def __init__(self, parse: Callable[[str], Snapshot], decimal: str | None) -> None:
        self._parse, self._is_decimal_point = parse, decimal != ","
        self._last: Snapshot | None = None
        self._cells: list[list[str]] = []
        self._places: list[tuple[str, Entry, int, int]] = []  # with its flow's line and column

    def __call__(self, text: str) -> Snapshot:
        cells = [line.split(",") for line in text.split("\n")] if self._last else []
        if self._last and (entries := self._refilled(cells)):
            return Snapshot(self._last.origin, entries, {})
        self._last, snapshot = None, self._parse(text)
        if self._is_decimal_point and not (snapshot.moments or snapshot.failure):
            self._learn(text, snapshot)
        return snapshot

    def _refilled(self, cells: list[list[str]]) -> dict[str, Entry] | None:
        entries = {}
        for name, entry, line, column in self._places:
            if line >= len(cells) or column >= len(cells[line]):
                return None
            cell, cells[line][column] = cells[line][column].strip(" "), ""
            if not PLAIN_NUMBER.fullmatch(cell) or abs(number := float(cell)) > MAX_MW:
                return None
            entries[name] = Entry(entry.row, number, *entry[2:])
        return entries if cells == self._cells else None

    def _learn(self, text: str, snapshot: Snapshot) -> None:
        if _NOT_PLAIN_CSV.search(text):
            return
        self._cells, self._places = [line.split(",") for line in text.split("\n")], []
        for name, entry in snapshot.entries.items():
            row, line = entry.row, int(entry.row.place.split()[-1]) - 1
            cells, flow = [each.strip() for each in self._cells[line]], row.cells[FLOW]
            # Whether a quality such as "open" is good depends on the flow.
            is_plain = not row.flags and all(x.casefold() in _UNCONVERTED for _, x in row.units)
            # Otherwise a unit may have been cut off the flow, and the match be another cell.
            is_bare = not any(each[-1:].isalpha() and each.startswith(flow) for each in cells)
            if not (is_plain and is_bare and cells.count(flow) == 1):
                return
            self._cells[line][column := cells.index(flow)] = ""
            self._places.append((name, entry, line, column))
        self._last = snapshot
