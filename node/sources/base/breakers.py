"""A line's flow together with its breaker's position."""

import math
from dataclasses import replace
from enum import Enum

from node.sources.base.stations import StationPoint
from node.sources.base.values import Value
from node.system import clock

# After a trip, a meter may go on showing the old flow for this long.
_METER_LAG_SECONDS = 10


class Position(Enum):
    """Numbered as both protocols number a double point."""

    MOVING = 0
    OFF = 1
    ON = 2
    FAULTY = 3


class Breakers:
    def __init__(self) -> None:
        self._closed_at: dict[str, float] = {}

    def flow(
        self, point: StationPoint, meter: Value | str, position: Position | str, seen: Value
    ) -> Value | str:
        """Text says why there is no value or position. `seen` has the position's age and origin."""
        if isinstance(position, str):
            return f"its breaker: {position}"
        if position == Position.FAULTY:
            return "its breaker reports both open and closed"
        if position != (Position.ON if point.breaker_inverted else Position.OFF):
            self._closed_at[point.id] = clock.now()
            if isinstance(meter, str):
                return meter
            return replace(meter, taken_at=min(meter.taken_at, seen.taken_at))
        # The meter of a dead line may well be flagged, so only a good one can belie the breaker.
        has_caught_up = clock.now() - self._closed_at.get(point.id, -math.inf) > _METER_LAG_SECONDS
        despite = meter.number if isinstance(meter, Value) and has_caught_up else 0
        return replace(seen, number=0.0, raw="breaker open", despite=despite)
