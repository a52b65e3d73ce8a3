"""The newest entries of each sort. Copies merge to the same, in whatever order entries come."""

import struct
import zlib
from bisect import bisect_left, insort
from collections.abc import Callable, Iterator
from typing import NamedTuple

from protocol.journal.entries import ACTS, ALARMS, Entry, pack

# Each sort has its own room, so that a storm of events pushes out no act.
SORTS = {"acts": 500, "alarms": 500, "events": 2000}
BUCKETS = 128
_DIGEST = struct.Struct(f">{BUCKETS}I")


class Kept(NamedTuple):
    entry: Entry
    is_shared: bool  # or else no other node is told
    serial: int  # in the order in which this node has come to know them


class Journal:
    def __init__(self) -> None:
        self.serial = self.revision = 0
        self.standing_revision = 0  # grows with each act and each change of the alarm
        # Each is called with what has been added, and whether its id is new.
        self.listeners: list[Callable[[Kept, bool], None]] = []
        self._kept: dict[str, Kept] = {}
        self._order: dict[str, list[tuple[int, str]]] = {sort: [] for sort in SORTS}
        self._latest: dict[str, Entry] = {}  # by topic

    def __len__(self) -> int:
        return len(self._kept)

    def __iter__(self) -> Iterator[Kept]:
        return iter(self._kept.values())

    def get(self, entry_id: str) -> Kept | None:
        return self._kept.get(entry_id)

    def newest_first(self, sort: str) -> Iterator[Entry]:
        return (self._kept[key].entry for _, key in reversed(self._order[sort]))

    def latest_on(self, topic: str) -> Entry | None:
        return self._latest.get(topic)

    def add(self, entry: Entry, is_shared: bool = True) -> bool:
        """False if it is known, or older than all that there is room for."""
        known, sort = self._kept.get(entry.id), sort_of(entry)
        order, room = self._order[sort], SORTS[sort]
        if known:
            if (not known.is_shared, known.entry) <= (not is_shared, entry):
                return False
            self._remove(known.entry)
        elif len(order) >= room and (entry.at_ms, entry.id) < order[0]:
            return False
        insort(order, (entry.at_ms, entry.id))
        self.serial += not known
        self.revision += 1
        self.standing_revision += sort != "events"
        self._kept[entry.id] = kept = Kept(entry, is_shared, known.serial if known else self.serial)
        if entry.topic and entry.at_ms >= self._latest.get(entry.topic, entry).at_ms:
            self._latest[entry.topic] = entry
        if len(order) > room:
            self._remove(self._kept[order[0][1]].entry)
        for listener in self.listeners:
            listener(kept, not known)
        return True

    def digest(self) -> bytes:
        """Of the shared entries, bucket by bucket. Empty if there are none."""
        sums = self._sums()
        return _DIGEST.pack(*sums) if any(sums) else b""

    def differing_from(self, digest: bytes) -> Iterator[str]:
        """The ids that a node with that digest may lack."""
        theirs = _DIGEST.unpack(digest) if len(digest) == _DIGEST.size else [0] * BUCKETS
        differs = [a != b for a, b in zip(self._sums(), theirs, strict=True)]
        return (key for key, x in self._kept.items() if x.is_shared and differs[_bucket(key)])

    def _sums(self) -> list[int]:
        sums = [0] * BUCKETS
        for key, kept in self._kept.items():
            if kept.is_shared:
                sums[_bucket(key)] += zlib.crc32(pack(kept.entry))
        return [each % (1 << 32) for each in sums]

    def _remove(self, entry: Entry) -> None:
        order = self._order[sort_of(entry)]
        del order[bisect_left(order, (entry.at_ms, entry.id))], self._kept[entry.id]
        if self._latest.get(entry.topic) is entry:
            del self._latest[entry.topic]


def sort_of(entry: Entry) -> str:
    return "acts" if entry.kind in ACTS else "alarms" if entry.kind in ALARMS else "events"


def _bucket(entry_id: str) -> int:
    return zlib.crc32(entry_id.encode()) % BUCKETS
