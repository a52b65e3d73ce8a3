"""What each column or tag of a history is: which line, at which end, and which quantity."""

import re
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import NamedTuple

from launcher.grid.flow import Grid
from launcher.grid.naming import bus_rows_by_name
from launcher.lookahead.placing import rows_by_name
from launcher.sheets.cells import number_in
from launcher.sheets.reading import read_sheet
from launcher.sheets.sheet import EVERY, Mistakes, SheetRow, station_key
from node.sources.tables.headers import FLOW, LIMIT

MVAR, BREAKER = "flow_mvar", "breaker"
# By the word that follows a line's name: the quantity, and the factor to our unit.
_WORDS = {
    **dict.fromkeys(("", "mw", "p", "flow", "flowmw", "pmw", "totw"), (FLOW, 1.0)),
    **dict.fromkeys(("kw", "flowkw", "pkw"), (FLOW, 1e-3)),
    **dict.fromkeys(("mvar", "q", "flowmvar", "qmvar", "totvar"), (MVAR, 1.0)),
    **dict.fromkeys(("kvar", "flowkvar", "qkvar"), (MVAR, 1e-3)),
    **dict.fromkeys(("kv", "ukv", "vkv"), ("kv", 1.0)),
    **dict.fromkeys(("limit", "limitmw", "limitmva", "rating", "ratingmva"), (LIMIT, 1.0)),
    **dict.fromkeys(("breaker", "cb", "closed"), (BREAKER, 1.0)),
    **{each.replace("_", ""): (each, 1.0) for each in ("busbar", "tap", "plant_mw")},
}
_LONGEST_TAG = 300
_SEPARATOR = re.compile(r"[\s._:/\\(\[-]+")
_POINT_COLUMNS = {
    "address": (FLOW, "scale", "sign"),
    "mvar_address": (MVAR, "mvar_scale", "mvar_sign"),
    "kv_address": ("kv", "kv_scale", ""),
    "tap_address": ("tap", "tap_scale", ""),
    "busbar_address": ("busbar", "", ""),
}


# By node and line: the `bus` and `to_bus` that a survey gives.
Buses = dict[tuple[str, str], tuple[str, str]]


class Channel(NamedTuple):
    node: str
    line: str
    quantity: str


class Tag(NamedTuple):
    channel: Channel
    factor: float = 1.0


class Tags:
    def __init__(self, grid: Grid, first_buses: Mapping[str, str], points: Path | None) -> None:
        """`first_buses` is by line: where its flow leaves, if that is not as in the model."""
        self._grid, self._buses = grid, bus_rows_by_name(grid.case)
        self._rows = {name.casefold(): row for name, row in rows_by_name(grid).items()}
        self._rows |= rows_by_name(grid)
        row_of = {number: row for row, number in enumerate(grid.case.bus[:, 0].tolist())}
        self._ends = [[grid.names[row_of[x]] for x in each] for each in grid.case.branch[:, :2]]
        self._first_buses = first_buses
        self._points = dict(self._read_points(points)) if points else {}

    @property
    def names(self) -> list[str]:
        return [*self._points, *self._grid.branch_names]

    def of(self, name: str, node: str = "") -> Tag | None:
        """A line's name may have its bus before it, and a unit or a quantity after it."""
        if tag := self._points.get(name):
            return tag
        if len(name) > _LONGEST_TAG:
            return None
        cuts = [each.span() for each in _SEPARATOR.finditer(name)]
        buses = ((self._buses.get(station_key(name[:end])), start) for end, start in cuts)
        starts = [("", 0), *((self._grid.names[x], start) for x, start in buses if x is not None)]
        for (bus, start), stop in product(starts, (len(name), *(x for x, _ in reversed(cuts)))):
            row = self._row_of(name[start:stop])
            if row is None or (bus and bus not in self._ends[row]):
                continue
            if meaning := _WORDS.get(_folded(name[stop:])):
                return Tag(self._channel(bus or node, row, meaning[0]), meaning[1])
        return None

    def _row_of(self, name: str) -> int | None:
        return self._rows.get(name, self._rows.get(name.casefold()))

    def _channel(self, node: str, row: int, quantity: str) -> Channel:
        line = self._grid.branch_names[row]
        return Channel(node or self._first_buses.get(line) or self._ends[row][0], line, quantity)

    def _read_points(self, path: Path) -> Iterator[tuple[str, Tag]]:
        sheet, mistakes = read_sheet(path, ("station", "line", "address")), Mistakes()
        defaults = {x["station"]: x.cells for x in sheet.rows if x["line"] == EVERY}
        first: dict[str, SheetRow] = {}
        for own in (x for x in sheet.rows if x["line"] not in ("", EVERY) and not x.is_comment):
            cells = defaults.get(EVERY, {}) | defaults.get(own["station"], {}) | own.cells
            if (row := self._row_of(own["line"])) is None:
                mistakes.add_unknown(sheet, own, "line", own["line"], self._grid.branch_names)
                continue
            for column, (quantity, *keys) in _POINT_COLUMNS.items():
                if not (name := own[column]):
                    continue
                if first.setdefault(name, own) is not own and quantity in (FLOW, MVAR):
                    mistakes.add(sheet, own, f"{column}: row {first[name].number} has it too")
                factor = 1.0
                for key in filter(None, keys):
                    # MVAr come from the same transducer as the MW.
                    cell = cells.get(key) or cells.get(key.removeprefix("mvar_"), "1")
                    try:
                        factor *= number_in(cell, sheet.decimal)
                    except ValueError as error:
                        mistakes.add(sheet, own, f"{key}: {error}")
                node = own["bus"] or own["station"]
                yield name, Tag(self._channel(node, row, quantity), factor)
        mistakes.refuse()


def in_unit(tag: Tag, unit: str) -> Tag | None:
    """As a cell or a row of units says. None if that is no unit of a line's."""
    if (word := _folded(unit)) not in _WORDS:
        return None
    quantity, factor = _WORDS[word]
    if quantity == FLOW and tag.channel.quantity != FLOW:  # a limit or a plant is in MW too
        quantity = tag.channel.quantity
    is_scaled = abs(tag.factor) != 1
    return Tag(tag.channel._replace(quantity=quantity), tag.factor * (1 if is_scaled else factor))


def _folded(word: str) -> str:
    return re.sub(r"[^\w%]+|_|\bin\b", "", word.casefold())
