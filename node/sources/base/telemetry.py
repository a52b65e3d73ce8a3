"""MVAr, kV, busbar, tap and plant at each line's end. One that fails or is old is left out."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from node.schema.fields import MAX_MW
from node.sources.base.points import PLANT, Point
from node.sources.base.values import Reading, Value
from node.system import clock
from protocol.link.ends import DatedTelemetry
from protocol.metric import NO_TELEMETRY, Telemetry

_RANGES = {
    "flow_mvar": (-MAX_MW, MAX_MW), "kv": (0, 2000), "busbar": (0, 99), "tap": (-999, 9999),
    "disconnector": (0, 1), "coupler": (0, 1), PLANT: (-MAX_MW, MAX_MW),
}  # fmt: skip
_WHOLE = "busbar", "disconnector", "coupler"


def is_possible(quantity: str, number: float) -> bool:
    lowest, highest = _RANGES[quantity]
    return lowest <= number <= highest and not (quantity in _WHOLE and number % 1)


def with_telemetry(
    reading: Reading, points: Sequence[Point], values: Mapping[str, Value], max_age: float
) -> Reading:
    about, notes, now = defaultdict(list), list[str](), clock.now()
    for point in (each for each in points if each.quantity):
        number = None
        if (value := values.get(point.id)) and now - value.taken_at > max_age:
            notes.append(f"{point.id!r} is older than max_age, and left out")
        elif value and not is_possible(point.quantity or "", number := _scaled(point, value)):
            notes.append(f"{point.id!r} gives {number:g}, which is no {point.quantity}")
            number = None
        for line_id in point.of:
            about[line_id].append((point, number))
    found, described = {}, {point.id: point for point in points}
    for line in reading.lines:
        own = values[line.id]
        if not (parts := about.get(line.id, [])) and own.beside == NO_TELEMETRY:
            continue
        telemetry, line_point = _joined(own.beside, parts), described.get(line.id)
        times = [values[point.id].taken_at for point, number in parts if number is not None]
        limit = line.limit_mw
        if (
            line_point
            and line_point.voltage_kv
            and telemetry.flow_mvar is not None
            and telemetry.kv
        ):
            # A limit in amperes. A dead line's voltage says nothing of it.
            factor = telemetry.kv / line_point.voltage_kv
            limit *= factor if 0.7 < factor < 1.3 else 1
        found[line.id] = DatedTelemetry(telemetry, min([own.taken_at, *times]), limit)
    if not (found or notes):
        return reading
    return replace(reading, telemetry=found, notes=(*reading.notes, *notes))


def _scaled(point: Point, value: Value) -> float:
    if point.is_switch:
        return value.number if point.sign > 0 else 1 - value.number
    return value.number * point.scale * point.sign


def _joined(beside: Telemetry, parts: Sequence[tuple[Point, float | None]]) -> Telemetry:
    """An end counts as on busbar 1 while its coupler is closed. If that is not known, nor is its
    busbar. Plant is the sum of its units, and unknown if one is."""
    told = {str(x.quantity): number for x, number in parts if number is not None}
    mvar, kv, busbar, tap, plant = (told.get(key, own) for key, own in beside._asdict().items())
    if units := [number for point, number in parts if point.quantity == PLANT]:
        plant = None if None in units else sum(filter(None, units), 0.0)
    if disconnectors := [(x.busbar, n) for x, n in parts if x.quantity == "disconnector"]:
        closed = [number for number, is_closed in disconnectors if is_closed]
        is_known = len(closed) < 2 and all(each is not None for _, each in disconnectors)
        busbar = next(iter(closed), 0) if is_known else None
    couplers = [number for point, number in parts if point.quantity == "coupler"]
    if busbar and couplers:
        busbar = 1 if any(couplers) else None if None in couplers else busbar
    return Telemetry(mvar, kv, None if busbar is None else int(busbar), tap, plant)
