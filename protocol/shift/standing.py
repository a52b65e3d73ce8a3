"""What stands by the journal, at some time: the last ring, acknowledgements, shelves and work."""

import math
from collections.abc import Collection, Container, Iterable

from protocol.journal.entries import RINGS, SHELVES, WORKS, Entry, Kind
from protocol.journal.journal import Journal

DAY = 86_400
LONGEST_SHELF, LONGEST_WORK = 7 * DAY, 90 * DAY
# Gateways' clocks may differ by so many seconds.
SKEW = 60.0


class Standing:
    def __init__(self, journal: Journal, utc: float, distrusted: Container[str] = ()) -> None:
        """An act that is dated ahead, or that was so when it came, has no effect."""
        self._revision, self._from = journal.standing_revision, utc - SKEW
        alarms = list(journal.newest_first("alarms"))
        self.rings = [each for each in alarms if each.kind in RINGS]
        self.clears = [each for each in alarms if each.kind == Kind.CLEARED]
        self.latest = max(self.rings, key=lambda each: each.ring, default=None)
        self.ring = self.latest.ring if self.latest else 0
        self.cleared = max((each.ring for each in self.clears), default=0)  # up to this ring
        acts = list(journal.newest_first("acts"))
        ended = {each.ends for each in acts}
        trusted = [x for x in acts if x.id not in distrusted and x.at <= utc + SKEW]
        self.answers = [
            x for x in trusted if x.kind in (Kind.ACKNOWLEDGED, *SHELVES) and x.ring >= self.ring
        ]
        timed = [x for x in trusted if x.kind in (*SHELVES, *WORKS) and x.id not in ended]
        self.expired = [each for each in timed if end_of(each) <= utc]
        timed = [each for each in timed if utc < end_of(each)]
        self.shelves = [each for each in timed if each.kind in SHELVES]
        self.works = [each for each in timed if each.kind in WORKS]
        self._until = min(map(end_of, timed), default=math.inf)

    def is_current(self, journal: Journal, utc: float) -> bool:
        return journal.standing_revision == self._revision and self._from <= utc < self._until

    @property
    def live(self) -> Entry | None:
        """The latest ring, unless some node has cleared it."""
        return self.latest if self.ring > self.cleared else None

    def is_spent(self, acknowledgement: Entry) -> bool:
        """The alarm that it was for has cleared since."""
        at, ring = acknowledgement.at_ms, acknowledgement.ring
        return any(each.ring >= ring and each.at_ms > at for each in self.clears)

    def has_rung_through(self, shelf: Entry, cause: str) -> bool:
        """Then it holds that cause back no more, until the alarm has cleared."""
        since = max(shelf.ring, self.cleared)
        return any(each.ring > since and cause in dict(each.levels) for each in self.rings)


class OutOfService:
    """By planned work."""

    def __init__(self, works: Iterable[Entry] = ()) -> None:
        works = list(works)
        self.gateways = {each.subject for each in works if each.kind == Kind.GATEWAY_OUT}
        self._lines = {(x.station, x.subject) for x in works if x.kind == Kind.LINE_OUT}

    def has_line(self, *ends: Iterable[str]) -> bool:
        """Each end is a station, and its name for the line."""
        named = (tuple(each) for each in ends if each)
        return any(each in self._lines or ("", each[1]) in self._lines for each in named)

    def has_dispute(self, line: str | None, nodes: Collection[str | None]) -> bool:
        """The line or one of its two gateways is out."""
        ends = ((each or "", line or "") for each in nodes)
        return self.has_line(*ends) or not self.gateways.isdisjoint(nodes)

    def has_gateways(self, named: Collection[str], count: int) -> bool:
        """So many are absent. Each is named, and is out."""
        return 0 < count <= len(named) and {*named} <= self.gateways

    def explains(self, event: Entry) -> bool:
        if event.kind in WORKS:
            return False
        if event.kind.startswith("line ") or event.kind == Kind.LIMIT_CHANGED:
            return self.has_line((event.place, event.subject), event.far_end)
        if event.kind.startswith("meter "):
            return event.place in self.gateways or self.has_line((event.place, event.subject))
        return event.kind.startswith(("gateway ", "lookout ")) and event.subject in self.gateways


NOTHING_OUT = OutOfService()


def end_of(act: Entry) -> float:
    return min(act.until, act.at + (LONGEST_SHELF if act.kind in SHELVES else LONGEST_WORK))
