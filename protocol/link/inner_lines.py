"""What a station tells its neighbours of the lines within it, in case it falls silent."""

import math

from protocol.link.asides import MAX_INNER_LINES, Inner, pack_inner
from protocol.link.ends import Ends
from protocol.pairing import station_key

# Each telling costs an introduction to every neighbour, and the range covers any flow anyway.
_SPACING_TICKS = 5
_SHARE_OF_LIMIT = 0.05


class InnerLines:
    def __init__(self, ends: Ends, tick: float) -> None:
        self.are_shared = False
        self._ends, self._spacing = ends, _SPACING_TICKS * tick
        self._told: list[Inner] = []
        self._looked_at = -math.inf

    def packed(self, now: float) -> bytes:
        """The same bytes until some flow has moved. Empty if there is nothing to tell."""
        if not (self.are_shared and self._ends.has_buses):
            return b""
        if now - self._looked_at >= self._spacing and not self._ends.has_failed:
            self._looked_at = now
            lines = [each.line for each in self._ends.current(now)[0] if each.line.to_bus]
            inner = sorted(
                Inner(station_key(x.bus), station_key(x.to_bus), x.flow_mw, x.limit_mw)
                for x in lines
            )
            if len(inner) != len(self._told) or any(map(_has_moved, self._told, inner)):
                self._told = inner
        return pack_inner(self._told) if len(self._told) <= MAX_INNER_LINES else b""


def _has_moved(told: Inner, now: Inner) -> bool:
    moved = max(abs(told.flow_mw - now.flow_mw), abs(told.limit_mw - now.limit_mw))
    return told[:2] != now[:2] or moved > _SHARE_OF_LIMIT * now.limit_mw
