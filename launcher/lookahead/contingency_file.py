"""A user's sheet of contingencies: what trips together, and what is not studied."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS
from pypower.idx_bus import BUS_I

from launcher.grid.contingencies import GENERATOR, LINE, LINK, TripGroup, UsersList
from launcher.grid.flow import Grid
from launcher.grid.naming import bus_rows_by_name
from launcher.lookahead.placing import rows_by_name
from launcher.sheets.cells import typed
from launcher.sheets.reading import read_sheet
from launcher.sheets.sheet import EVERY, Mistakes, SheetRow, line_key, station_key

_BUS, _SHUNT = "bus", "shunt"
_FIELDS = {LINE: "lines", GENERATOR: "plants", LINK: "links", _BUS: "lines", _SHUNT: "shunts"}
_SAME_AS = {"": LINE, "transformer": LINE, "hvdc": LINK, "busbar": _BUS, "reactor": _SHUNT}
_SPELLINGS = {"contingency": ("contingency", "name", "group"), "type": ("type", "kind")}


def read_contingencies(grid: Grid, path: Path) -> UsersList:
    sheet, mistakes = read_sheet(path, ("element",), _SPELLINGS), Mistakes()
    elements = _Elements(grid, mistakes)
    groups: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row in sheet.rows:
        if not any(each.startswith("#") for each in list(row.cells.values())[:1]):
            try:
                name, kind = _group_of(row, elements), _kind_of(row)
                groups[name][_FIELDS[kind]] += elements.rows(kind, row["element"])
            except ValueError as error:
                mistakes.add(sheet, row, str(error))
    mistakes.refuse()
    found = {
        name: TripGroup(name)._replace(**{key: tuple(sorted({*x})) for key, x in fields.items()})  # type: ignore[arg-type]
        for name, fields in groups.items()
    }
    left_out = found.pop("", TripGroup(""))
    return UsersList(tuple(found.values()), left_out)


def _kind_of(row: SheetRow) -> str:
    kind = row["type"].casefold()
    if (kind := _SAME_AS.get(kind, kind)) not in _FIELDS:
        raise ValueError(f"type: {row['type']!r} is none of {', '.join(_FIELDS)}")
    return kind


def _group_of(row: SheetRow, elements: "_Elements") -> str:
    """Empty for what is left out."""
    name = line_key(row["contingency"])
    try:
        is_studied = typed(row["study"] or "yes", bool, ".")
    except ValueError:
        raise ValueError(f"study: {row['study']!r} is neither yes nor no") from None
    if is_studied and not name:
        raise ValueError("give a contingency that it is part of, or else study = no")
    if name and not is_studied:
        raise ValueError("study = no is for one element's own outage, so leave contingency empty")
    if name and row["element"] == EVERY:
        raise ValueError(f"element: {EVERY} is only for study = no")
    if station_key(name) in elements.known[LINE] | elements.known[LINK]:
        raise ValueError(f"contingency: {name!r} is an element's name; give it another")
    return name


class _Elements:
    def __init__(self, grid: Grid, mistakes: Mistakes) -> None:
        self._grid, self._mistakes = grid, mistakes
        buses, links = bus_rows_by_name(grid.case), [each.name for each in grid.case.links]
        self.known = {
            LINE: {station_key(name): row for name, row in rows_by_name(grid).items()},
            LINK: {station_key(name): row for row, name in enumerate(links)},
        } | dict.fromkeys((GENERATOR, _BUS, _SHUNT), buses)
        self._shown = {LINE: grid.branch_names, LINK: links}

    def rows(self, kind: str, name: str) -> list[int]:
        grid, known = self._grid, self.known[kind]
        if name == EVERY:
            return [*known.values()] if kind != _BUS else [*self.known[LINE].values()]
        if (row := known.get(station_key(name).removeprefix("generator at "))) is None:
            noun = kind if kind in self._shown else _BUS
            raise ValueError(self._mistakes.unknown(noun, name, self._shown.get(kind, grid.names)))
        has = {GENERATOR: grid.operating.largest_unit, _SHUNT: grid.shunt_mvar}.get(kind)
        if has is not None and not has[row]:
            raise ValueError(f"the model has no {kind} at {grid.names[row]}")
        if kind != _BUS:
            return [row]
        is_there = grid.case.branch[:, [F_BUS, T_BUS]] == grid.case.bus[row, BUS_I]
        return [*map(int, np.flatnonzero(is_there.any(axis=1)))]
