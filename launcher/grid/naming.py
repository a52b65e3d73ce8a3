"""A utility's own names and ratings for its lines, and the buses of its own area."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
from pypower.idx_brch import BR_X, F_BUS, RATE_A, RATE_B, RATE_C, T_BUS
from pypower.idx_bus import BUS_I

from launcher.console import terminal
from launcher.grid.case import Case, Mask, is_placeholder
from launcher.grid.flow import Grid, branch_names_of
from launcher.grid.readers.model import line_name
from launcher.grid.stations import station_of_each_bus
from launcher.sheets.cells import number_in
from launcher.sheets.reading import read_sheet
from launcher.sheets.sheet import EVERY, NO_GATEWAY, Mistakes, Sheet, SheetRow, station_key
from node.errors import UserError

_SPELLINGS = {
    "line": ("line", "uid", "name", "line_name", "branch", "id"),
    "from_bus": ("from_bus", "from", "fbus", "bus"),
    "to_bus": ("to_bus", "to", "tbus"),
    "limit_mw": ("limit_mw", "cont_rating", "rating", "rating_mva", "limit_mva", "rate_a", "ratea"),
    "lte_rating": ("lte_rating", "emergency_rating", "rate_b", "rateb"),
    "ste_rating": ("ste_rating", "rate_c", "ratec"),
}
_ENDS = "from_bus", "to_bus"
_RATINGS = {"limit_mw": RATE_A, "lte_rating": RATE_B, "ste_rating": RATE_C}
# No new rating differs so much from the model's, but another unit does.
_MOST_RERATED = 20


def with_own_names(case: Case) -> Case:
    """The labels of a MATPOWER case in place of its numbers, which become the other names."""
    if case.bus_aliases and not case.bus_names:
        numbered = tuple(f"bus{int(number)}" for number in case.bus[:, BUS_I])
        case = replace(case, bus_names=case.bus_aliases, bus_aliases=numbered)
    if case.branch_aliases and not case.branch_names:
        numbered = branch_names_of(case)
        case = replace(case, branch_names=case.branch_aliases, branch_aliases=numbered)
    return case


def keeping_names(case: Case, lines: Collection[str]) -> Case:
    """Where a running mesh knows a line by its other name, that is its name."""
    names, aliases = list(branch_names_of(case)), list(case.branch_aliases)
    for row, alias in enumerate(aliases):
        if alias in lines and names[row] not in lines:
            names[row], aliases[row] = alias, names[row]
    return replace(case, branch_names=tuple(names), branch_aliases=tuple(aliases))


def bus_rows_by_name(case: Case) -> dict[str, int]:
    """By every name of a bus, folded. Only MATPOWER's numbers are the file's own."""
    numbers = [] if case.station_names else [str(int(each)) for each in case.bus[:, BUS_I]]
    numbered = ([form.format(each) for each in numbers] for form in ("{}", "{}.0", "bus{}"))
    spellings = case.bus_aliases, *numbered, case.bus_names
    return {station_key(name): row for names in spellings for row, name in enumerate(names)}


def with_line_table(case: Case, path: Path) -> Case:
    """Parallel circuits are told apart by their names, or else their reactances, or their order."""
    sheet, mistakes = read_sheet(path, ("line", "from_bus", "to_bus"), _SPELLINGS), Mistakes()
    buses, old = bus_rows_by_name(case), branch_names_of(case)
    circuits = defaultdict(list)
    for circuit, ends in enumerate(case.branch[:, [F_BUS, T_BUS]].tolist()):
        circuits[frozenset(ends)].append(circuit)
    names, branch, unmatched = list(old), case.branch.copy(), []
    first_with: dict[str, SheetRow] = {}
    for row in (each for each in sheet.rows if not each["line"].startswith("#")):
        name, at = line_name(row["line"]), [buses.get(station_key(row[x])) for x in _ENDS]
        free = circuits[frozenset(case.bus[x, BUS_I] for x in at if x is not None)]
        if not name:
            mistakes.add(sheet, row, "line: is empty")
        elif (first := first_with.setdefault(name.casefold(), row)) is not row:
            mistakes.add(sheet, row, f"line: row {first.number} has that name too")
        elif None in at or not free:
            unmatched.append(name)
        else:
            x = _number(sheet, row, "x") or 0.0
            gap = {each: x and round(abs(branch[each, BR_X] / x - 1), 3) for each in free}
            free.remove(found := min(free, key=lambda each: (old[each] != name, gap[each])))
            names[found] = name
            _rate(branch[found], sheet, row, mistakes)
    mistakes.refuse()
    if len(unmatched) == len(first_with):
        raise UserError(f"{path}: none of its rows joins two buses that a line of the model joins")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise UserError(f"{path}: {twice!r} is the model's name for a line that this table lacks")
    note = f"{path.name}: the model has no line for {terminal.listed(unmatched)}"
    notes = (*case.notes, note) if unmatched else case.notes
    return replace(case, branch=branch, branch_names=tuple(names), branch_aliases=old, notes=notes)


def first_buses_in(grid: Grid, path: Path) -> dict[str, str]:
    """By line, its `from_bus` in that table, which need not be the model's."""
    sheet, buses = read_sheet(path, ("line", *_ENDS), _SPELLINGS), bus_rows_by_name(grid.case)
    rows = ((line_name(x["line"]), buses.get(station_key(x["from_bus"]))) for x in sheet.rows)
    return {line: grid.names[bus] for line, bus in rows if bus is not None}


def _number(sheet: Sheet, row: SheetRow, column: str) -> float | None:
    try:
        return number_in(row[column], sheet.decimal)
    except ValueError:
        return None


def _rate(branch: np.ndarray, sheet: Sheet, row: SheetRow, mistakes: Mistakes) -> None:
    modelled = 0 if is_placeholder(branch[RATE_A]) else branch[RATE_A]
    for column in (each for each in _RATINGS if row[each]):
        mva, header = _number(sheet, row, column), sheet.headers[column]
        if mva is None or not 0 <= mva < np.inf:
            mistakes.add(sheet, row, f"{header}: is no rating in MVA")
        elif mva and modelled and not 1 / _MOST_RERATED < mva / modelled < _MOST_RERATED:
            mistakes.add(sheet, row, f"{header}: is far from the model's; give it in MVA")
        elif mva:
            branch[_RATINGS[column]] = mva


def buses_in(grid: Grid, area: str) -> Mask:
    """`area` lists the model's areas, with commas between them, or is a sheet of stations."""
    wanted, areas = {station_key(each) for each in area.split(",")}, grid.areas
    known = sorted(set(map(station_key, areas)) - {""})
    if wanted.issubset(known):
        return np.array([station_key(each) in wanted for each in areas])
    if Path(area).is_file():
        return _buses_in_sheet(grid, Path(area))
    has = f"the areas {terminal.listed(sorted(set(areas) - {''}), 20)}" if known else "no areas"
    raise UserError(f"--area {area}: no such area or file; {grid.case.origin} has {has}")


def _buses_in_sheet(grid: Grid, path: Path) -> Mask:
    sheet, mistakes = read_sheet(path, ("station",)), Mistakes()
    rows, stations = bus_rows_by_name(grid.case), station_of_each_bus(grid, {})
    keys, own = np.array(list(map(station_key, stations))), np.zeros(len(stations), bool)
    listed = {station_key(each["station"]) for each in sheet.rows}
    # A sheet by bus names buses that are no station's name.
    is_by_bus = bool(listed & rows.keys() - set(keys))
    default = next((each["source"] for each in sheet.rows if each["station"] == EVERY), "")
    for row in sheet.rows:
        key, is_foreign = row.key[0], (row["source"] or default).lower() == NO_GATEWAY
        if key in ("", EVERY) or row.is_comment or is_foreign:
            continue
        if (bus := rows.get(station_key(row["bus"]) or key)) is not None:
            own[bus] = True
        if not (row["bus"] or is_by_bus):
            own |= keys == key
        if bus is None and key not in keys:
            mistakes.add_unknown(sheet, row, "station", row["station"], stations)
    mistakes.refuse()
    if not own.any():
        raise UserError(f"{path}: no station in it has a gateway")
    return own
