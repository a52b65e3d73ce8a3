"""Which station meters the other end of a line, and when the two ends disagree."""

import zlib
from dataclasses import dataclass, replace

from protocol.metric import Line

# Sound ends differ by losses, by meter error and by the moment of reading.
_SHARE_OF_FLOW, _SHARE_OF_LIMIT = 0.08, 0.02
# Each end may be rated by its own switchgear, but not this far apart.
_LIMIT_FACTOR = 2
# So that what two stations tell each other fits any frame without a payload.
MAX_SHARED_LINES = 32
# Closer limits are one limit, but for rounding and the moment of reading.
_SAME_LIMIT = 0.98
UNCHECKED_BITS = 1024


@dataclass(frozen=True, slots=True)
class FarEnd:
    id: str  # of the line, here
    node: str  # the station at its other end
    their_lines: int  # how many lines that station has, with or without a far end
    their_id: str | None = None  # if that station has another name for the line
    their_bus: str = ""  # if that station has several
    bus: str = ""  # likewise, here

    @property
    def id_there(self) -> str:
        return self.their_id or self.id


def station_key(name: str) -> int:
    """Stands for a station on the wire. Never 0, which is a node that has not been named."""
    return zlib.crc32(name.encode()) or 1


def line_key(station: str, far_end: FarEnd) -> int:
    """The same at both ends, if their configs mirror each other."""
    ends = sorted([(station, far_end.id), (far_end.node, far_end.id_there)])
    return zlib.crc32("\0".join(word for end in ends for word in end).encode())


def flows_part(one: Line, other: Line) -> bool:
    """Each flow is positive where it leaves its own station."""
    larger, limit = max(abs(one.flow_mw), abs(other.flow_mw)), min(one.limit_mw, other.limit_mw)
    return abs(one.flow_mw + other.flow_mw) > _SHARE_OF_FLOW * larger + _SHARE_OF_LIMIT * limit


def limits_part(one: Line, other: Line) -> bool:
    return max(one.limit_mw, other.limit_mw) > _LIMIT_FACTOR * min(one.limit_mw, other.limit_mw)


def lower_limit(one: Line, other: Line) -> float | None:
    """None if the two ends have the same."""
    lower, higher = sorted([one.limit_mw, other.limit_mw])
    return lower if lower < _SAME_LIMIT * higher else None


def unchecked_bit(key: int, station: int) -> int:
    """Stands for that station's meter on the line with that key."""
    return 1 << zlib.crc32(f"{key} {station}".encode()) % UNCHECKED_BITS


def stories_of(own: Line, far: Line) -> list[Line]:
    """What the line may really be, seen from our end. Our own reading comes first."""
    flows = [own.flow_mw, -far.flow_mw][: 1 + flows_part(own, far)]
    limits = [own.limit_mw, far.limit_mw][: 1 + limits_part(own, far)]
    return [replace(own, flow_mw=flow, limit_mw=limit) for flow in flows for limit in limits]
