"""What one station's points hold now, from answers and from values that come unasked.

An answer to an interrogation is no older than the question. What comes unasked may have lain in
a buffer for hours, and a time tag is by a clock that we do not know. So it is taken only if
something shows that it is newer than the last answer. If not, it is a reason to ask.
"""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from node.iec104.asdus import Item, Report
from node.sources.base.freshness import LatestValues
from node.sources.base.values import Value
from node.system import clock

# A station that has been silent this long, and has answered a test frame, has nothing queued.
_QUIET_SECONDS = 0.5
# One that is never that silent has sent its backlog this long after its first answer.
_BACKLOG_SECONDS = 15.0
# A smaller change can wait for the next regular interrogation.
_WORTH_ASKING = 0.01
_REMEMBERED = 32


@dataclass(frozen=True, kw_only=True)
class Element(Value):
    item: Item


class _Unasked(NamedTuple):
    came_at: float
    item: Item
    tag: float | None
    is_taken: bool
    before: Item | None  # what we held when it came


@dataclass
class _Point:
    answered_at: float | None = None
    anchor: float | None = None  # events with a later tag are newer than what we hold
    in_step: bool = False  # the station's queue has caught up with its last answer
    recent: deque[_Unasked] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))


class ProcessImage:
    def __init__(self, origin: str, wanted: Collection[int]) -> None:
        self.latest: LatestValues[int, Element] = LatestValues()
        self.wanted = frozenset(wanted)
        self._origin = origin
        self._listed: set[int] = set()  # by some answer, on any connection
        self.begin()

    def begin(self) -> None:
        """For a new connection."""
        self.latest.clear()
        self.wants_asking = False
        self._points = {ioa: _Point() for ioa in self.wanted}
        self._first_answered_at = math.inf
        self._emptied_at = -math.inf

    def restart(self, reason: str) -> None:
        known = list(self.latest)
        self.begin()
        self.latest.update(dict.fromkeys(known, reason))
        self.wants_asking = True

    def oldest(self) -> float:
        held = (self.latest.get(ioa) for ioa in self.wanted)
        return min(each.taken_at if isinstance(each, Element) else -math.inf for each in held)

    def doubt(self, reason: str) -> None:
        """A change may have been lost, and would never be sent again unless we ask."""
        for ioa in self.latest:
            self._fail(ioa, reason)
        self.wants_asking = True

    def end_answer(self, given: Collection[int]) -> None:
        self._first_answered_at = min(self._first_answered_at, clock.now())
        for ioa in self._listed.difference(given):
            self._fail(ioa, "is no longer in the outstation's answer")

    def note_silence(self, since: float, sent_after: float) -> None:
        """Before the first ASDU that follows it."""
        now = clock.now()
        if sent_after > since and now - since >= _QUIET_SECONDS and self._first_answered_at < now:
            self._emptied_at = now

    def answer(self, report: Report, asked_at: float) -> None:
        (ioa, item, tag), point = report, self._points[report.ioa]
        self._listed.add(ioa)
        point.answered_at, held = clock.now(), self._held(ioa)
        # A change can overtake an answer that was put together before it.
        overtaken = [x.before for x in point.recent if x.is_taken and x.came_at >= asked_at]
        is_later = tag is not None and point.anchor is not None and tag > point.anchor
        if overtaken and not (is_later or (held and held.item == item)):
            is_earlier = tag is not None and point.anchor is not None and tag < point.anchor
            if is_earlier or (item in overtaken and _is_telling(item)):
                self.latest.confirm(ioa, asked_at)
            else:  # either may be the newer, so the next answer must come undisturbed
                point.anchor, point.in_step = None, False
                self.wants_asking |= held is None or _differ(item, held.item)
            return
        if not self._take(ioa, item, asked_at):
            return
        same = [each for each in point.recent if each.item == item and _is_telling(item)]
        point.in_step = bool(same) and same[-1] is point.recent[-1]
        if tag is not None or same or not (held and held.item == item and _is_telling(item)):
            point.anchor = same[-1].tag if tag is None and same else tag

    def unasked(self, report: Report, sent_after: float) -> None:
        (ioa, item, tag), point, held = report, self._points[report.ioa], self._held(report.ioa)
        if ioa not in self._listed:
            is_taken = self._take_unlisted(report, sent_after)
        elif tag is None:
            is_taken = self._take_untagged(report, sent_after)
        else:
            is_taken = self._take_event(ioa, item, tag)
        if not is_taken:
            self.wants_asking |= held is None or _differ(item, held.item)
            # To doubt a good value for a moment is the lesser harm. A substituted one may count.
            if held and set(item.flags) - {"substituted"}:
                is_taken, point.anchor = self._take(ioa, item, held.taken_at), None
        before = held.item if held else None
        point.recent.append(_Unasked(clock.now(), item, tag, is_taken, before))

    def _take_untagged(self, report: Report, sent_after: float) -> bool:
        point, held = self._points[report.ioa], self._held(report.ioa)
        if point.in_step or self._emptied_at > (point.answered_at or -math.inf):
            point.anchor = None
            taken_at = max(sent_after, held.taken_at if held else 0)
            return self._take(report.ioa, report.item, taken_at)
        point.in_step = bool(held and held.item == report.item and _is_telling(report.item))
        return False

    def _take_event(self, ioa: int, item: Item, tag: float) -> bool:
        """It is newer than what we hold by an unknown time, so it renews nothing."""
        point, held = self._points[ioa], self._held(ioa)
        if held is None or math.isnan(tag):
            return False
        is_next = point.anchor is not None and tag > point.anchor
        if is_next or (held.item == item and _is_telling(item)):
            point.anchor = tag
        return is_next and self._take(ioa, item, held.taken_at)

    def _take_unlisted(self, report: Report, sent_after: float) -> bool:
        """No answer will ever tell, so only the station's backlog can be kept out."""
        (ioa, item, tag), now = report, clock.now()
        if tag is None or math.isnan(tag):
            drained_at = self._first_answered_at + _BACKLOG_SECONDS
            is_over = self._emptied_at > -math.inf or now > drained_at
            return is_over and self._take(ioa, item, sent_after)
        # A buffer is emptied faster than it was filled.
        keeps_pace = any(
            now - each.came_at >= _QUIET_SECONDS
            and math.isclose(tag - each.tag, now - each.came_at, rel_tol=0.2)
            for each in self._points[ioa].recent
            if each.tag is not None
        )
        return bool(keeps_pace or self._held(ioa)) and self._take(ioa, item, sent_after, tag)

    def _held(self, ioa: int) -> Element | None:
        held = self.latest.get(ioa)
        return held if isinstance(held, Element) else None

    def _take(self, ioa: int, item: Item, taken_at: float, tag: float | None = None) -> bool:
        return self.latest.note(ioa, Element(item.number, self._origin, taken_at, item=item), tag)

    def _fail(self, ioa: int, reason: str) -> None:
        self.latest[ioa], self._points[ioa].anchor = reason, None


def _is_telling(item: Item) -> bool:
    """Two reports of it are of one change. Positions, zeros and flags come back too often."""
    return item.kind not in ("position", "step") and item.number != 0 and not item.flags


def _differ(one: Item, other: Item) -> bool:
    is_near = math.isclose(one.number, other.number, rel_tol=_WORTH_ASKING)
    return not is_near or one.flags != other.flags
