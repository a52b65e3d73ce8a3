"""What the node has lately shown, so that a page has a history as soon as it is opened."""

from collections import deque
from typing import NamedTuple

_TICKS_PER_POINT = 2
_POINTS = 900


class Point(NamedTuple):
    t: float
    r_cf: float | None
    stress: float | None
    healthy: bool


class Trend:
    """Each point keeps the worst of its ticks, so that no dip falls between two."""

    def __init__(self) -> None:
        self.points: deque[Point] = deque(maxlen=_POINTS)
        self._ticks = 0

    def note(self, point: Point) -> None:
        if self._ticks % _TICKS_PER_POINT:
            last = self.points.pop()
            point = Point(
                last.t,
                min((x for x in (last.r_cf, point.r_cf) if x is not None), default=None),
                max((x for x in (last.stress, point.stress) if x is not None), default=None),
                last.healthy and point.healthy,
            )
        self._ticks += 1
        self.points.append(point)
