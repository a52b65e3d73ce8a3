"""What a line's flow and limit can be."""

import math

from node.schema.fields import MAX_MW
from protocol.metric import Line


def amperes_as_mw(amperes: float, voltage_kv: float) -> float:
    """Three phases, at a power factor of 1."""
    return math.sqrt(3) * voltage_kv * amperes / 1000


def out_of_range(line: Line) -> str | None:
    if not abs(line.flow_mw) <= MAX_MW:
        return f"flow_mw is {line.flow_mw:g}, which no line carries; check the unit"
    if not 0 < line.limit_mw <= MAX_MW:
        return f"limit_mw is {line.limit_mw:g}; give the line's rating, above 0, in MW"
    return None
