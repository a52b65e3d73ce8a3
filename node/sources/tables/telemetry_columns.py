"""The columns of a table that give MVAr, kV, busbar, tap and plant beside a line's MW."""

import contextlib
import re

from node.sources.base.points import PLANT
from node.sources.base.telemetry import is_possible
from node.sources.tables.headers import UNIT_WORD
from node.sources.tables.numbers import parse_number
from node.sources.tables.table import Row, Table
from protocol.metric import NO_TELEMETRY, Telemetry

MVAR = "flow_mvar"
TELEMETRY_COLUMNS = {
    MVAR: ("(flow|q|reactive|reactivepower)?mvar",),
    "flow_kvar": ("(flow|q|reactive|reactivepower)?kvar",),
    "kv": ("measuredkv",),
    "busbar": (),
    "tap": ("tappos(ition)?",),
    PLANT: (),
}
_FACTORS = {
    MVAR: {"mvar": 1.0, "kvar": 1e-3, "var": 1e-6, "gvar": 1e3},
    "kv": {"kv": 1.0, "v": 1e-3},
    PLANT: {"mw": 1.0, "kw": 1e-3, "w": 1e-6, "gw": 1e3},
}
_TRAILING_UNIT = re.compile(rf"(?<=\d)\s*(?:{UNIT_WORD})$", re.IGNORECASE)


def telemetry_of(table: Table, row: Row) -> Telemetry:
    """A cell that is no such value counts as empty. Without MVAr, `kv` may be a nominal one."""
    if not row.cells.keys() & TELEMETRY_COLUMNS.keys():
        return NO_TELEMETRY
    mvar, kv, busbar, tap, plant = (_cell(table, row, key, key) for key in Telemetry._fields)
    if mvar is None and (kvar := _cell(table, row, "flow_kvar", "")) is not None:
        mvar = kvar / 1000
    has_mvar = MVAR in row.cells or "flow_kvar" in row.cells
    number = None if busbar is None else int(busbar)
    return Telemetry(mvar, kv if has_mvar else None, number, tap, plant)


def factor_of(quantity: str, unit: str) -> float:
    """To ours. Raises ValueError."""
    if (factor := _FACTORS[quantity].get(unit.casefold())) is None:
        raise ValueError(f"{unit[:40]!r} is no unit of {quantity}")
    return factor


def _cell(table: Table, row: Row, column: str, quantity: str) -> float | None:
    text, factor = row.cells.get(column, ""), 1.0
    with contextlib.suppress(ValueError):
        if quantity in _FACTORS and (unit := _TRAILING_UNIT.search(text)):
            text, factor = text[: unit.start()], factor_of(quantity, unit[0].strip())
        number = parse_number(text, table.decimal) * factor
        return number if not quantity or is_possible(quantity, number) else None
    return None
