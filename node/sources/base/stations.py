"""What the sources for a substation's protocols share: their configs, and breakers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum
from typing import TYPE_CHECKING, Self

from node.schema.fields import Host, Seconds
from node.sources.base.points import Point, Port
from node.sources.base.source import CombinedSource, PointSource, SourceModel
from node.sources.base.values import Value
from node.system import clock

# After a trip, a meter may go on showing the old flow for this long.
_METER_LAG_SECONDS = 10


class StationPoint(Point):
    host: Host | None = None
    port: Port | None = None
    breaker_inverted: bool = False


class StationConfig(SourceModel):
    host: Host | None = None
    timeout: Seconds = 15.0
    standby_wait: Seconds = 900.0
    accept_substituted: bool = False

    if TYPE_CHECKING:  # each protocol has its own default and its own points

        @property
        def port(self) -> int: ...

        @property
        def points(self) -> Sequence[StationPoint]: ...

    def open(self) -> PointSource:
        return self.one_for_each_host(SourceModel.open)

    def one_for_each_host(self, source: Callable[[Self], PointSource]) -> PointSource:
        points_at: dict[tuple[str | None, int], list[StationPoint]] = {}
        for point in self.points:
            address = point.host or self.host, point.port or self.port
            points_at.setdefault(address, []).append(point)
        parts = [
            source(self.model_copy(update={"host": host, "port": port, "points": points}))
            for (host, port), points in points_at.items()
        ]
        return CombinedSource(self, parts)

    def check_points(self, station: str | None, item: str, breaker: str) -> None:
        """The arguments name the keys that hold each address."""
        seen: dict[tuple[object, ...], str] = {}
        for point in self.points:
            place = []
            for key in filter(None, ("host", "port", station)):
                own, shared = getattr(point, key), getattr(self, key)
                if own is None and shared is None:
                    raise ValueError(f"{key} is required, here or on the point {point.id!r}")
                place.append(shared if own is None else own)
            other = seen.setdefault((*place, point.is_switch, getattr(point, item)), point.id)
            if other != point.id:
                raise ValueError(f"the points {other!r} and {point.id!r} have the same {item}")
            unused = point.model_fields_set & {"breaker_inverted", "breaker_type"}
            unused -= {"breaker_type"} if point.is_switch else set()
            if point.quantity and getattr(point, breaker) is not None:
                raise ValueError(f"point {point.id!r}: only a line's MW takes a {breaker}")
            if unused and getattr(point, breaker) is None:
                raise ValueError(
                    f"point {point.id!r}: {min(unused)} has no effect without {breaker}"
                )


class Position(Enum):
    """Numbered as both protocols number a double point."""

    MOVING = 0
    OFF = 1
    ON = 2
    FAULTY = 3


def switch_value(position: Position | str, seen: Value) -> Value | str:
    """Of a disconnector or a coupler: 1 while it is closed."""
    if position in (Position.ON, Position.OFF):
        return replace(seen, number=float(position == Position.ON), raw=None)
    return position if isinstance(position, str) else "it is neither open nor closed"


class Breakers:
    """A line's flow together with its breaker's position."""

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
