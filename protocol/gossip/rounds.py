"""Entering and leaving rounds, and whether this node may add to the present one."""

import math

from protocol.gossip import snapshot as mark
from protocol.gossip.snapshot import NOTELESS, STEPS_PER_TICK, STRICT, Notes, Snapshot
from protocol.gossip.timing import Timing
from protocol.link.firefly import Firefly
from protocol.link.frames import PHASE_STEPS, Frame
from protocol.link.neighbours import PATIENCE

# Doublings of the wait before a round is given up.
_MOST_BACK_OFF = 6
# Ticks, beyond the skew, that a node which has just started is given before a round is fired.
_JOINING_TICKS = 2
# Rounds in a row that news may cut short. The next one gives its result, whatever happens.
_MOST_FRESH_STARTS = 2


class RoundSchedule:
    """When the next round may begin: soon enough for news, but never at the cost of a result."""

    def __init__(self, timing: Timing, now: float) -> None:
        self._timing = timing
        self._fruitless = 0  # rounds in a row that ended without a result
        self._held_until: float | None = None
        self._settled = False
        self._pending_since = self._fruitless_since = now
        self._hopeless_from = math.inf
        self.published_at = -math.inf

    @property
    def has_result(self) -> bool:
        return self._held_until is not None

    def start_round(self, now: float) -> None:
        self._fruitless_since = now if self.has_result else self._fruitless_since
        self._fruitless = 0 if self.has_result else self._fruitless + 1
        self._held_until, self._settled = None, False
        self._pending_since, self._hopeless_from = now, math.inf

    def note_result(self, held_until: float) -> None:
        self._held_until, self._settled, self._fruitless = held_until, True, 0

    def note_unsettled(self, now: float) -> None:
        if self._settled:
            self._settled, self._pending_since = False, now

    def give_up(self, due: float) -> None:
        """The pending result cannot come before the TTL has run out."""
        self._hopeless_from = min(self._hopeless_from, due)

    def earliest_for_news(self, now: float) -> float:
        """When a brisk round may begin. Infinite while the pending result must come first."""
        if self.has_result:
            return self.published_at + self._timing.brisk_hold
        is_young = now - self._fruitless_since < self._timing.follow_up
        return now if is_young and self._fruitless < _MOST_FRESH_STARTS else math.inf

    def may_fire(self, now: float, asked_at: float, pulse: bool) -> bool:
        """Whether a round that was asked for may begin. `pulse`: the firefly's period is over."""
        timing, waited = self._timing, now - self._pending_since
        if pulse and waited >= timing.period - timing.tick:
            return True
        # A change that turns out to have company is better served by fresh readings from all.
        has_company = asked_at <= self._pending_since + timing.follow_up
        if self._held_until is not None and (self._settled or has_company):
            return now >= self._held_until
        # Backing off lets a mesh that is merely slow get its result in the end.
        back_off = 1 << min(self._fruitless, _MOST_BACK_OFF)
        if now >= self._hopeless_from and waited >= (back_off - 1) * timing.settle:
            return True
        return waited >= back_off * timing.late


class Rounds:
    def __init__(self, timing: Timing, now: float, phase: float) -> None:
        self.firefly = Firefly(timing.period, now, phase)
        # In round 0 nobody can tell a first start from a restart.
        self.snapshot = Snapshot(timing, now, STRICT)
        self.pacer = RoundSchedule(timing, now)
        self.onlooker = False
        self._timing = timing
        self._started_at = now

    @property
    def awaits_first_result(self) -> bool:
        return not self.firefly.round and not self.pacer.has_result

    def is_seasoned(self, now: float) -> bool:
        """It has run for long enough to add to a round that begins now."""
        return self._ran_before(now)

    def earliest_for_news(self, now: float) -> float:
        if self.awaits_first_result:
            return math.inf
        return max(self.pacer.earliest_for_news(now), self.joined_at(self._started_at))

    def fire_for_news(self, now: float) -> None:
        self.firefly.fire(now)
        self._begin_own(now, 0)

    def joined_at(self, started_at: float) -> float:
        """From when a node that started then can add to a round."""
        return started_at + self._timing.skew + _JOINING_TICKS * self._timing.tick

    def is_asked(self, now: float) -> bool:
        """For a new round, by the firefly's pulse or by some node."""
        return now >= self.snapshot.wanted_from or self.firefly.phase(now) >= 1

    def fire(self, now: float, in_touch: bool) -> bool:
        """Begin the round that is asked for. False if it has to wait."""
        overrun = (self.firefly.phase(now) - 1) * self._timing.period
        pulse, asked_at = overrun >= 0, min(now - overrun, self.snapshot.wanted_from)
        seasoned = self._ran_before(now)
        if pulse and (self.awaits_first_result or not in_touch):  # nobody is due a result
            marks = 0 if seasoned else STRICT
        elif in_touch and seasoned and self.pacer.may_fire(now, asked_at, pulse):
            marks = 0
        else:
            return False
        self.firefly.fire(now)
        self._begin_own(now, marks)
        return True

    def hear(
        self, frame: Frame, notes: Notes | None, noteless: bool, round_trip: float, now: float
    ) -> bool:
        """Follow a neighbour. True if a new round has begun."""
        firefly, timing, phase = self.firefly, self._timing, frame.phase / PHASE_STEPS
        if frame.round < firefly.round:
            return False
        if notes:
            step, marks = notes.step, notes.marks & mark.ROUND_MARKS
            began = now - notes.age * timing.tick / STEPS_PER_TICK
        elif noteless:
            step, marks, began = frame.round, STRICT | NOTELESS, now - phase * timing.period
        else:  # it has left them out because we have had them
            step, marks, began = firefly.step + frame.round - firefly.round, 0, now
        fired = firefly.hear(frame.round, phase, now, step)
        if firefly.round > frame.round:
            self.snapshot.marks |= marks
            self._begin_own(now, 0)
            return True
        if fired:
            self._enter(Snapshot(timing, began, marks), now, round_trip)
        if notes or noteless:
            self.snapshot.merge_start(began, marks)
        if notes:
            self.snapshot.merge(notes, now, round_trip)
        return fired

    def note_result(self, at: float) -> None:
        # Noteless nodes do not pass a result on at once, but as they gossip.
        hold = self._timing.hold * (2 if self.snapshot.marks & NOTELESS else 1)
        self.pacer.note_result(held_until=at + hold)

    def expect_joiner(self, since: float, now: float) -> float:
        """Want a round that a node which has just started can add to. Returns when it is due."""
        due = self.joined_at(now)
        self.snapshot.want(since, due)
        return due

    def is_newcomer(self, now: float) -> bool:
        """Until each of its neighbours has answered or been given up on."""
        return self.onlooker and now - self._started_at < (PATIENCE + 2) * self._timing.tick

    def notes(self, own_marks: int, now: float) -> Notes:
        if self.onlooker:
            own_marks |= mark.ONLOOKER | (mark.NEWCOMER if self.is_newcomer(now) else 0)
        return self.snapshot.notes(own_marks, self.firefly.step, now)

    def _begin_own(self, now: float, marks: int) -> None:
        if self.snapshot.marks & NOTELESS:  # such nodes take the round for the step
            self.firefly.step = self.firefly.round
        self._enter(Snapshot(self._timing, now, marks), now, round_trip=0)

    def _enter(self, snapshot: Snapshot, now: float, round_trip: float) -> None:
        self.snapshot = snapshot
        self.pacer.start_round(now)
        began = snapshot.began - round_trip * self._timing.tick
        # Our last run may be in this round. In a strict one, settling would catch that.
        self.onlooker = not (snapshot.strict or self._ran_before(began))
        if self.onlooker:
            self.expect_joiner(self._started_at, now)

    def _ran_before(self, moment: float) -> bool:
        return moment - self._started_at > self._timing.skew
