"""When the operator is rung, and what the alarm shows once it is acknowledged or shelved.

`Watch` alone says whether the alarm stands. No act clears it, and an act answers only for the
danger that it has named: these causes, no worse than this, with no other fatal contingency.
"""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple

from protocol.alarm.states import WORSE
from protocol.alarm.watch import BLACKOUT, MARGIN, Danger, Watch, limits_of
from protocol.engine import Engine
from protocol.journal.entries import MAX_THREATS, Entry, Kind, id_of
from protocol.link.pairing import station_key
from protocol.shift.logbook import Logbook
from protocol.shift.standing import SKEW, Standing
from protocol.survey.verdict import fatal_in

# Nodes that ring within so many ticks, or seconds if that is longer, do so for one event.
_TOGETHER_TICKS, _TOGETHER_SECONDS = 60, 10
# A trip waits for its figures, so that it rings once. So many seconds also part it from the trip
# that has raised a shelved alarm.
_AFTER_A_TRIP = 3.0
# For so long a lookout's last word on a shelved contingency stands, when it gives no margin.
_UNVOUCHED_SECONDS = 60.0
# Both sides of a partition may use one number. Those further apart than this are both listed.
_ONE_RING_SECONDS = 600
_UNDER_A_SHELF = id_of("alarm under a shelf")

Dangers = dict[str, Danger]


class State(StrEnum):
    NORMAL = "normal"
    UNACKNOWLEDGED = "unacknowledged"
    ACKNOWLEDGED = "acknowledged"
    SHELVED = "shelved"
    RETURNED = "returned unacknowledged"


@dataclass(frozen=True)
class Memory:
    """Of the alarm that stands. It is stored beside its evidence."""

    state: State = State.NORMAL
    alarm: int = 0  # the number of its first ring
    ring: int = 0  # the last that this node has told of; 0 if it has been shelved all along
    rang_at: float = 0.0  # Unix time, as is the next
    quiet_since: float = 0.0
    shelved: tuple[str, ...] = ()  # causes


class Signal(NamedTuple):
    """The operator is to be told. Both numbers are the same at every node."""

    is_raised: bool
    is_again: bool
    alarm: int
    ring: int


class Annunciator:
    def __init__(self, engine: Engine, watch: Watch, book: Logbook) -> None:
        self.memory = Memory()
        self.acknowledgement: Entry | None = None
        self._engine, self._watch, self._book = engine, watch, book
        self._dealt_with = 0  # rings up to this are no news to this node
        self._latest_came = 0, -math.inf  # the journal's latest ring, and when it came
        self._followed_at = -math.inf  # when it last rang ahead of its own watch
        self._trip_due = math.inf
        self._threats: dict[int, None] = {}  # all of this alarm, since noise moves some in and out
        self._vouched_at: float | None = None
        self._best: dict[str, float] = {}  # by shelf: the highest level that it has held back

    def restore(self, memory: Memory) -> None:
        self.memory, self._dealt_with = memory, memory.ring
        self._vouched_at = None if MARGIN in memory.shelved else -math.inf

    def note_trip(self, at: float) -> None:
        if self._is_quiet and at > self.memory.quiet_since:
            self._trip_due = min(self._trip_due, self._book.now + _AFTER_A_TRIP)

    def accepted(self, dangers: Dangers) -> dict[str, Any]:
        """For an act that answers for those."""
        threats = [*self._present_threats(), *reversed(self._threats)] * (MARGIN in dangers)
        return _levels_of(dangers) | {"threats": tuple(dict.fromkeys(threats))[:MAX_THREATS]}

    def review(self, standing: Standing) -> Signal | None:
        """After the watch's."""
        dangers, memory = self._watch.dangers(), self.memory
        self._forget_old_rings(standing)
        if not dangers:
            return self._clear(standing)
        self._threats |= dict.fromkeys(self._present_threats())
        has_tripped = self._is_quiet and self._book.now >= self._trip_due
        ringing = {
            x: its
            for x, its in dangers.items()
            if has_tripped or not self._is_shelved(x, its, standing)
        }
        self.memory = replace(memory, shelved=tuple(x for x in dangers if x not in ringing))
        is_own = any(each in ringing for each in self._watch.rung)
        if not ringing:
            self._shelve(standing)
            return None
        if memory.state in (State.NORMAL, State.RETURNED) and not is_own:
            # It was raised and told by a release that kept no number.
            self._ring(ringing, standing, is_own=False)
            return None
        if is_own and self._has_told(ringing, standing):
            is_own, self._followed_at = False, -math.inf
        is_back = ringing.keys() & memory.shelved
        if is_own or has_tripped or is_back or self._is_number_taken(standing):
            return self._ring(ringing, standing, is_own)
        self.acknowledgement = self._acknowledgement_of(ringing, standing)
        if self.acknowledgement:
            self._quieten(State.ACKNOWLEDGED, standing)
        elif self._is_quiet:
            return self._ring(ringing, standing, is_own=False)
        return None

    @property
    def _is_quiet(self) -> bool:
        return self.memory.state in (State.ACKNOWLEDGED, State.SHELVED)

    @property
    def _together(self) -> float:
        return max(_TOGETHER_TICKS * self._engine.settings.tick, _TOGETHER_SECONDS)

    def _forget_old_rings(self, standing: Standing) -> None:
        """One that this node has had time to join, and has not, is no number for a later danger."""
        now, has_looked = self._book.now, self.memory.alarm or self._watch.is_sure
        if standing.ring != self._latest_came[0] or not has_looked:
            self._latest_came = standing.ring, now
        elif now - self._latest_came[1] > self._together:
            self._dealt_with = max(self._dealt_with, standing.ring)

    def _present_threats(self) -> list[int]:
        surveyor = self._engine.surveyor
        working = surveyor.board.working(self._book.now) if surveyor else []
        return [station_key(name) for each in working for name in fatal_in(each.verdict)]

    def _covers(self, entry: Entry, cause: str, danger: Danger) -> bool:
        if (level := dict(entry.levels).get(cause)) is None:
            return False
        is_named = cause != MARGIN or {*self._present_threats()} <= {*entry.threats}
        is_no_worse = danger.level * danger.noise >= WORSE * level
        return is_no_worse and (is_named or entry.kind == Kind.CONTINGENCY_SHELVED)

    def _is_shelved(self, cause: str, danger: Danger, standing: Standing) -> bool:
        holding = []
        for shelf in (each for each in standing.shelves if cause in dict(each.levels)):
            # It may have been made on a figure that was low for a moment, as in a fragment.
            best = self._best[shelf.id] = max(self._best.get(shelf.id, 0), danger.level)
            has_fallen = danger.level * danger.noise < WORSE * best
            is_pierced = has_fallen or standing.has_rung_through(shelf, cause)
            holding += [shelf] * (self._covers(shelf, cause, danger) and not is_pierced)
        if not holding or cause == BLACKOUT:
            return False
        return any(x.kind == Kind.CAUSE_SHELVED for x in holding) or self._is_vouched(standing)

    def _is_vouched(self, standing: Standing) -> bool:
        """Each lookout has found that the margin would be good but for what is shelved."""
        surveyor, now = self._engine.surveyor, self._book.now
        if self._vouched_at is None:  # it was, before a restart
            self._vouched_at = now if self.memory.shelved else -math.inf
        if working := surveyor.board.working(now) if surveyor else []:
            names = {x.subject for x in standing.shelves if x.kind == Kind.CONTINGENCY_SHELVED}
            least = limits_of(MARGIN, self._watch.thresholds)[0] - 1
            bad = (each.verdict for each in working if each.margin < least)
            others = (x["margin_unshelved"] if {*x["shelved"]} <= names else None for x in bad)
            self._vouched_at = (
                now if all(x is not None and x >= least for x in others) else -math.inf
            )
        return now - self._vouched_at < _UNVOUCHED_SECONDS

    def _acknowledgement_of(self, ringing: Dangers, standing: Standing) -> Entry | None:
        """The latest. It must be for the last ring of any node, and later than our own."""
        memory = self.memory
        given = [
            each
            for each in standing.answers
            if each.kind == Kind.ACKNOWLEDGED and each.ring >= memory.ring
            if each.at + SKEW >= memory.rang_at
            if memory.state == State.ACKNOWLEDGED or not standing.is_spent(each)
        ]
        is_whole = all(any(self._covers(x, *each) for x in given) for each in ringing.items())
        return given[0] if is_whole else None

    def _is_number_taken(self, standing: Standing) -> bool:
        """By an earlier ring beyond a partition, so that a pager would take ours for a repeat."""
        memory = self.memory
        same = (each for each in standing.rings if each.ring == memory.ring)
        return not self._is_quiet and any(each.at + SKEW < memory.rang_at for each in same)

    def _has_told(self, ringing: Dangers, standing: Standing) -> bool:
        """Of just this, on another node's word, a moment before its own watch rang."""
        latest = standing.latest
        if not latest or self._book.now - self._followed_at > self._together:
            return False
        return latest.ring == self.memory.ring and all(
            self._covers(latest, *x) for x in ringing.items()
        )

    def _ring(self, ringing: Dangers, standing: Standing, is_own: bool) -> Signal:
        """By the number of another node's ring for the same, or else by the next."""
        book, before, live = self._book, self.memory, standing.live
        fresh = live if live and live.ring > self._dealt_with else None
        if fresh and all(self._covers(fresh, *each) for each in ringing.items()):
            ring, rang_at = fresh.ring, min(fresh.at, book.utc)
            alarm = before.alarm or fresh.alarm
        else:
            ring, rang_at = max(standing.ring, self._dealt_with) + 1, book.utc
            alarm = before.alarm or (fresh.alarm if fresh else ring)
            threats = tuple(self._present_threats()[:MAX_THREATS])
            book.write(
                Kind.RAISED if alarm == ring else Kind.RANG_AGAIN,
                id=id_of("ring", ring, book.utc // _ONE_RING_SECONDS),
                ring=ring, alarm=alarm, threats=threats, **_levels_of(ringing),
            )  # fmt: skip
        self.memory = Memory(State.UNACKNOWLEDGED, alarm, ring, rang_at, shelved=before.shelved)
        self._dealt_with, self._trip_due, self.acknowledgement = ring, math.inf, None
        self._followed_at = -math.inf if is_own else book.now
        return Signal(True, bool(before.ring), alarm, ring)

    def _quieten(self, state: State, standing: Standing, delay: float = 0) -> None:
        since = self.memory.quiet_since if self._is_quiet else self._book.utc + delay
        self.memory = replace(self.memory, state=state, quiet_since=since)
        self._dealt_with = max(self._dealt_with, standing.ring)

    def _shelve(self, standing: Standing) -> None:
        has_just_risen = self.memory.state in (State.NORMAL, State.RETURNED)
        if has_just_risen and standing.live:
            self.memory = replace(self.memory, alarm=standing.live.alarm)
        elif has_just_risen:
            self._book.note_change(
                _UNDER_A_SHELF, Kind.RAISED_SHELVED, ", ".join(self.memory.shelved)
            )
        self._quieten(State.SHELVED, standing, _AFTER_A_TRIP * has_just_risen)
        self.acknowledgement = None

    def _clear(self, standing: Standing) -> Signal | None:
        book, before = self._book, self.memory
        if before.alarm and (ring := max(before.ring, self._dealt_with)) > standing.cleared:
            key = id_of("cleared", ring, book.utc // _ONE_RING_SECONDS)
            book.write(Kind.CLEARED, id=key, ring=ring, alarm=before.alarm)
        elif before.state == State.SHELVED and not before.alarm:
            book.note_change(_UNDER_A_SHELF, Kind.CLEARED_SHELVED, "")
        is_unanswered = standing.latest and not (standing.live or standing.answers)
        self.memory = Memory(State.RETURNED if is_unanswered else State.NORMAL)
        self._threats, self._best, self._trip_due, self.acknowledgement = {}, {}, math.inf, None
        return Signal(False, False, before.alarm, before.ring) if before.ring else None


def _levels_of(dangers: Dangers) -> dict[str, Any]:
    return {"levels": tuple((cause, float(each.level)) for cause, each in dangers.items())}
