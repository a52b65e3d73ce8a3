"""Asking one neighbour again, by its round trip, until it answers or is given up on."""

import math
from collections import deque
from dataclasses import dataclass, field

from protocol.link.neighbours import PATIENCE, Neighbour
from protocol.tally.messages import SEQUENCE_STEPS

# These are seconds, not ticks: they answer to networks and schedulers.
_SHORTEST_RETRY = 0.01
# Each try waits this much longer, so that the tries outlast a process that stalls for a second.
_RETRY_GROWTH = 0.005
# Where nothing gets lost, a neighbour that has not answered is most likely still working.
UNHURRIED = 0.25
_REMEMBERED_FRAMES = 32
_SMOOTHING = 4
# Our name goes in this many frames to a new peer, and then in one of so many.
_INTRODUCTIONS, _REMINDER_EVERY = 4, 32


@dataclass(slots=True, eq=False)
class Peer:
    neighbour: Neighbour
    tick: float
    due: float = math.inf  # when to ask it, if we are waiting for it
    tries: int = 0  # questions in a row without an answer
    round_trip: float = 0.0
    has_result: int = 0  # the number of the latest result that it is known to hold
    sequence: int = 0
    name: str = ""  # if it has disclosed one
    _introduced: int = 0
    _heard_sequence: int | None = None
    _first_unanswered: int = 0
    _skipped: int = field(default=0, init=False)
    _sent: deque[tuple[int, float]] = field(
        default_factory=lambda: deque(maxlen=_REMEMBERED_FRAMES)
    )

    @property
    def exhausted(self) -> bool:
        return self.tries >= PATIENCE

    def expect(self, now: float, lossy: bool) -> None:
        retry = self._retry
        self.due = now + (retry if lossy else max(UNHURRIED, 4 * retry))

    def is_due_our_name(self) -> bool:
        """Counts the frame that is about to be sent."""
        self._introduced = self._introduced + 1 if self.neighbour.answering else 0
        return 0 < self._introduced <= _INTRODUCTIONS or self._introduced % _REMINDER_EVERY == 1

    def note_name(self, name: str | None, restarted: bool) -> None:
        if restarted:
            self._introduced = 0
        if name is not None:
            self.name = name

    def note_sent(self, nonce: int, now: float) -> None:
        self._sent.append((nonce, now))
        self.sequence = (self.sequence + 1) % SEQUENCE_STEPS

    def note_asked(self, now: float) -> None:
        """The frame sent last was a question."""
        if not self.tries:
            self._first_unanswered = self._sent[-1][0]
        self.tries += 1
        self.due = now + max(self._retry, self.tries * _RETRY_GROWTH)

    def is_answered_by(self, echo: int) -> bool:
        """Hearing it is not enough. On a link that works one way, it would be waited for ever."""
        return echo >= self._first_unanswered

    def note_heard(self, echo: int, held: float, at_most: float, now: float) -> float:
        """Returns the frame's round trip, which bounds its time in flight."""
        sample = at_most
        for nonce, sent_at in reversed(self._sent):
            if nonce == echo:
                sample = max(now - sent_at - held, 0)
                break
        # One answer from a process that was paused must not make us slow to notice a crash.
        believed = min(sample, 2 * self._retry) if self.round_trip else sample
        self.round_trip = max(believed, self.round_trip + (believed - self.round_trip) / _SMOOTHING)
        return sample

    def shows_a_gap(self, sequence: int, restarted: bool) -> bool:
        """Only one that the next frame does not fill. Asking promptly where frames merely
        overtake each other would make more of them do so, and never stop."""
        last = None if restarted else self._heard_sequence
        step = 1 if last is None else (sequence - last) % SEQUENCE_STEPS
        if step > SEQUENCE_STEPS // 2:
            self._skipped = max(self._skipped - 1, 0)
            return False
        was_open, self._skipped, self._heard_sequence = self._skipped > 0, step - 1, sequence
        return was_open and not restarted

    @property
    def _retry(self) -> float:
        # A sound tick is over two round trips.
        return min(max(1.25 * self.round_trip, _SHORTEST_RETRY), max(self.tick / 2, UNHURRIED))
