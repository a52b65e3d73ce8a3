"""What a node knows about the present round's readings: how old, how sound, how outdated."""

import math

from protocol.gossip.notes import MAX_STEPS, STEPS_PER_TICK, STRICT, Notes
from protocol.gossip.timing import Timing


class Snapshot:
    """Times are on the local clock.

    A time that is merged by taking the earliest is not corrected for transit, or two nodes
    would push each other back for ever. `Timing.transit` allows for that once, at the end.
    """

    def __init__(self, timing: Timing, began: float, marks: int = 0) -> None:
        self.began = began
        self.marks = marks
        self.lag = 0.0
        self.wanted_since = math.inf
        self.wanted_from = math.inf  # when this node may act on the wish, and pass it on
        self.source_awaited_at = -math.inf
        self._slow_source_heard_at = -math.inf
        self._began_at_entry = began
        self._skew = timing.skew
        self._step = timing.tick / STEPS_PER_TICK

    @property
    def strict(self) -> bool:
        return bool(self.marks & STRICT)

    @property
    def wanted(self) -> bool:
        """Some node has news that only a new round will bring in."""
        return self.wanted_since < math.inf

    @property
    def source_news_at(self) -> float:
        """When we last learned that some node was still waiting for its reading."""
        return max(self.source_awaited_at, self._slow_source_heard_at)

    def want(self, since: float, due: float) -> None:
        self.wanted_since = min(self.wanted_since, since)
        self.wanted_from = min(self.wanted_from, due)

    def note_reading(self, taken_at: float) -> None:
        # In whole steps, so that a trip over the wire does not round it up again.
        self.lag = max(self.lag, math.ceil((self.began - taken_at) / self._step) * self._step)

    def merge_start(self, began: float, marks: int) -> None:
        self.marks |= marks
        # Two parts of the mesh began this round apart, so a node may have run once in each.
        if abs(began - self._began_at_entry) > self._skew:
            self.marks |= STRICT
        self.began = min(self.began, began)

    def merge(self, notes: Notes, now: float, round_trip: float) -> None:
        self.lag = max(self.lag, notes.lag * self._step)
        if notes.wanted:
            self.want(now - (notes.wanted - 1) * self._step, now)
        if notes.waiting:
            ago = (notes.waiting + round_trip * STEPS_PER_TICK) * self._step
            # Word from afar is old when it comes, and the reading will be just as slow to follow.
            # It must be newer by a tick, since drifting clocks make the same word creep forward.
            known = self.source_awaited_at + STEPS_PER_TICK * self._step
            if now - ago > max(known, self.began + self._skew):
                self._slow_source_heard_at = now
            self.source_awaited_at = max(self.source_awaited_at, now - ago)

    def notes(self, own_marks: int, step: int, now: float) -> Notes:
        def since(moment: float) -> int:
            return min(int((now - moment) / self._step) + 1, MAX_STEPS)

        return Notes(
            marks=self.marks | own_marks,
            step=step,
            age=since(self.began) - 1,
            lag=min(round(self.lag / self._step), MAX_STEPS),
            wanted=since(self.wanted_since) if now >= self.wanted_from else 0,
            waiting=since(self.source_awaited_at) if self.source_awaited_at > -math.inf else 0,
            whole=0,
        )
