"""One entry of the journal. Any key holder can send one, so every node checks all of it."""

import hashlib
from enum import StrEnum
from typing import Any, NamedTuple

import msgpack

from protocol.link.fields import (
    LARGEST,
    check_counts,
    check_name,
    fields,
    require,
    without_controls,
)
from protocol.survey.messages import PIECE_BYTES

NOTE_BYTES, MAX_THREATS = 240, 24
ID_BYTES = 8
_MAX_LEVELS = 8
_LAST_MS = 253_000_000_000_000  # in the year 9987


class Kind(StrEnum):
    LINE_OPENED = "line opened"
    LINE_CLOSED = "line closed"
    BUSBAR_SPLIT = "busbar split"
    BUSBAR_JOINED = "busbar joined"
    LIMIT_CHANGED = "limit changed"
    GATEWAY_LOST = "gateway lost"
    GATEWAY_BACK = "gateway back"
    METER_LOST = "meter lost"
    METER_BACK = "meter back"
    LOOKOUT_LOST = "lookout lost"
    LOOKOUT_BACK = "lookout back"
    RAISED_SHELVED = "alarm raised while shelved"
    CLEARED_SHELVED = "alarm cleared while shelved"
    SHELF_EXPIRED = "shelf expired"
    WORK_EXPIRED = "work expired"

    RAISED = "alarm raised"
    RANG_AGAIN = "alarm rang again"
    CLEARED = "alarm cleared"

    ACKNOWLEDGED = "acknowledged"
    CAUSE_SHELVED = "cause shelved"
    CONTINGENCY_SHELVED = "contingency shelved"
    UNSHELVED = "unshelved"
    GATEWAY_OUT = "gateway out of service"
    LINE_OUT = "line out of service"
    IN_SERVICE = "back in service"


RINGS = Kind.RAISED, Kind.RANG_AGAIN
ALARMS = *RINGS, Kind.CLEARED
SHELVES = Kind.CAUSE_SHELVED, Kind.CONTINGENCY_SHELVED
WORKS = Kind.GATEWAY_OUT, Kind.LINE_OUT
ACTS = Kind.ACKNOWLEDGED, *SHELVES, Kind.UNSHELVED, *WORKS, Kind.IN_SERVICE


class Entry(NamedTuple):
    """Nodes that note the same event give it one id. Of such versions, the lowest is kept."""

    id: str  # in hex
    at_ms: int  # Unix time, by the clock of the node that noted it
    kind: str  # a later release may know more
    place: str = ""  # that node
    subject: str = ""
    station: str = ""  # where a line has that name; empty for wherever one has
    far_end: tuple[str, ...] = ()  # a line's other station, and its name there
    topic: str = ""  # the same for all changes of one thing
    note: str = ""
    by: str = ""
    proof: str = ""  # of who that is: socket, token or certificate
    until_ms: int = 0
    ends: str = ""  # the id of a shelf, or of planned work
    ring: int = 0  # rings are numbered through the mesh; an act has the latest that it knew of
    alarm: int = 0  # the number of the alarm's first ring
    levels: tuple[tuple[str, float], ...] = ()  # by cause; bad when low
    threats: tuple[int, ...] = ()  # the keys of the fatal contingencies

    @property
    def at(self) -> float:
        return self.at_ms / 1000

    @property
    def until(self) -> float:
        return self.until_ms / 1000


def id_of(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=ID_BYTES).hexdigest()


def as_note(text: str) -> str:
    encoded = without_controls(text).encode(errors="replace")
    if len(encoded) <= NOTE_BYTES:
        return encoded.decode()
    return encoded[: NOTE_BYTES - 3].decode(errors="ignore") + "…"


def pack(entry: Entry) -> bytes:
    packed: bytes = msgpack.packb(entry)
    return packed


def parse(packed: Any) -> Entry:
    """Raises BadFrame."""
    entry = Entry._make(fields(packed, len(Entry._fields)))
    require(all(type(each) is tuple for each in (entry.far_end, entry.levels, entry.threats)))
    names = entry.id, *entry[2:6], *entry.far_end, entry.topic, entry.by, entry.proof, entry.ends
    for name in names:
        check_name(name)
    require(len(entry.id) == 2 * ID_BYTES and len(entry.far_end) in (0, 2))
    require(type(entry.note) is str and entry.note == as_note(entry.note))
    check_counts(entry.at_ms, entry.until_ms, most=_LAST_MS)
    check_counts(entry.ring, entry.alarm, *entry.threats)
    require(len(entry.levels) <= _MAX_LEVELS and len(entry.threats) <= MAX_THREATS)
    for level in entry.levels:
        require(type(level) is tuple and len(level) == 2)
        check_name(level[0])
        require(type(level[1]) is float and abs(level[1]) <= LARGEST)
    require(len(pack(entry)) <= PIECE_BYTES)
    return entry
