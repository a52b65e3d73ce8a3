"""What the configs of a substation's protocols share."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

from node.schema.fields import Host, Seconds
from node.sources.base.combined import CombinedSource
from node.sources.base.points import Point, Port
from node.sources.base.source import Kind, PointSource


class StationPoint(Point):
    host: Host | None = None
    port: Port | None = None
    breaker_inverted: bool = False


class StationConfig(Kind):
    host: Host | None = None
    timeout: Seconds = 15.0
    standby_wait: Seconds = 900.0
    accept_substituted: bool = False

    if TYPE_CHECKING:  # each protocol has its own default and its own points

        @property
        def port(self) -> int: ...

        @property
        def points(self) -> Sequence[StationPoint]: ...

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
            other = seen.setdefault((*place, getattr(point, item)), point.id)
            if other != point.id:
                raise ValueError(f"the points {other!r} and {point.id!r} have the same {item}")
            unused = point.model_fields_set & {"breaker_inverted", "breaker_type"}
            if unused and getattr(point, breaker) is None:
                raise ValueError(
                    f"point {point.id!r}: {min(unused)} has no effect without {breaker}"
                )
