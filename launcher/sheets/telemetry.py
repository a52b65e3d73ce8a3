"""The columns that give a line's MVAr, kV, busbar, tap and plant in its own row, as points."""

from collections.abc import Iterator, Mapping
from typing import Any

from launcher.sheets.keys import Cell

_QUANTITIES = {
    "mvar_address": "flow_mvar", "kv_address": "kv", "busbar_address": "busbar",
    "disconnector_addresses": "disconnector", "coupler_address": "coupler", "tap_address": "tap",
    "plant_addresses": "plant_mw",
}  # fmt: skip
_OWN_KEYS = {
    "mvar_scale": "scale", "mvar_sign": "sign", "kv_scale": "scale", "tap_scale": "scale",
    "plant_scale": "scale", "plant_sign": "sign",
}  # fmt: skip
TELEMETRY_COLUMNS = {*_QUANTITIES, *_OWN_KEYS}
# Of the line's own cells, these say nothing of another value on the same device.
_OF_THE_FLOW = {
    "bus", "to_bus", "limit_mw", "limit_a", "limit_point", "limit_max_age", "voltage_kv", "scale",
    "sign", "breaker_ioa", "breaker_index", "breaker_reference", "breaker_inverted", "power_unit",
    "exponent_address", "field",
}  # fmt: skip


def further_points(
    line_id: str, cells: Mapping[str, Cell]
) -> Iterator[tuple[str, dict[str, Cell], dict[str, Any]]]:
    """Each one's id, its cells as if it had a row, and its further keys."""
    shared = {key: cell for key, cell in cells.items() if key not in _OF_THE_FLOW}
    for column in (each for each in _QUANTITIES if each in cells):
        quantity, cell, own = _QUANTITIES[column], cells[column], dict(shared)
        if quantity == "flow_mvar":  # it comes from the same transducer as the MW
            own |= {key: cells[key] for key in ("scale", "sign") if key in cells}
        for name, key in _OWN_KEYS.items():
            if name in cells and name.partition("_")[0] == column.partition("_")[0]:
                own[key] = cells[name]._replace(column=key)
        if quantity not in ("disconnector", "coupler"):
            own.pop("breaker_type", None)
        keys: dict[str, Any] = {"quantity": quantity, "of": [line_id]}
        if not column.endswith("addresses"):
            yield f"{line_id} {quantity}", own | {"address": cell}, keys
            continue
        for number, address in enumerate(cell.text.split(), 1):
            at = {"address": cell._replace(text=address)}
            busbar = {"busbar": number} if quantity == "disconnector" else {}
            yield f"{line_id} {quantity} {number}", own | at, keys | busbar
