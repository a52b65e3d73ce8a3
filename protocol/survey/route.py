"""The letters for one neighbour: when each goes, and when it goes again."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from protocol.survey.letters import Letter, Part, Piece

# All in seconds, since they answer to networks and not to ticks.
_FIRST_WAIT, _SHORTEST_WAIT, _LONGEST_WAIT, _BACKING_OFF = 0.1, 0.05, 2.0, 1.25
# Letters may add this much to the queue of a link, in which the tally's frames wait too.
_TOLERATED_QUEUE = 0.03
# The widest window fits a default receive buffer, and the link's allowance for reordering.
_FIRST_WINDOW, _WIDEST_WINDOW, _NARROWING = 2.0, 32.0, 0.8
_REMEMBERED_TRIES = 8
_OVERHEAD_BYTES = 200


@dataclass(slots=True, eq=False)
class Posted:
    letter: Letter
    began: float  # from when its age counts
    expires: float
    due: float = -math.inf
    tries: int = 0

    @property
    def size(self) -> int:
        letter = self.letter
        return _OVERHEAD_BYTES + (len(letter[-1]) if isinstance(letter, Piece | Part) else 0)


class Route:
    """Delay narrows its window, as in LEDBAT. Loss does not: radio links lose much when idle."""

    def __init__(self) -> None:
        self.acks: list[int] = []  # owed to the neighbour
        self.queued_bytes = 0
        self._waiting: deque[Posted] = deque()
        self._in_flight: dict[Posted, deque[int]] = {}  # with the counters that carried it
        self._sent: dict[int, tuple[Posted, float]] = {}
        self._window = _FIRST_WINDOW
        self._fastest = math.inf
        self._round_trip, self._scatter = 0.0, _FIRST_WAIT / 4

    @property
    def due(self) -> float:
        return min((each.due for each in self._in_flight), default=math.inf)

    def post(self, posted: Posted) -> None:
        self.queued_bytes += posted.size
        if isinstance(posted.letter, Piece | Part):
            self._waiting.append(posted)
        else:  # small, and a whole wave waits for it
            self._in_flight[posted] = deque()

    def withdraw(self, is_dead: Callable[[Posted], bool]) -> None:
        for posted in [each for each in self._in_flight if is_dead(each)]:
            self._land(posted)
        self.queued_bytes -= sum(each.size for each in self._waiting if is_dead(each))
        self._waiting = deque(each for each in self._waiting if not is_dead(each))

    def to_send(self, now: float) -> Iterator[Posted]:
        while self._waiting and len(self._in_flight) < self._window:
            self._in_flight[self._waiting.popleft()] = deque()
        return iter([each for each in self._in_flight if each.due <= now])

    def note_sent(self, posted: Posted, counter: int, now: float) -> None:
        counters = self._in_flight[posted]
        counters.append(counter)
        self._sent[counter] = posted, now
        if len(counters) > _REMEMBERED_TRIES:
            del self._sent[counters.popleft()]
        wait = max(self._round_trip + 4 * self._scatter, _SHORTEST_WAIT)
        posted.due = now + min(wait * _BACKING_OFF ** min(posted.tries, 20), _LONGEST_WAIT)
        posted.tries += 1

    def note_ack(self, counter: int, now: float) -> None:
        if counter not in self._sent:
            return
        posted, sent_at = self._sent[counter]
        self._land(posted)
        sample = now - sent_at
        self._round_trip = self._round_trip or sample
        self._scatter += (abs(sample - self._round_trip) - self._scatter) / 4
        self._round_trip += (sample - self._round_trip) / 8
        self._fastest = min(self._fastest, sample)
        if sample > self._fastest + _TOLERATED_QUEUE:
            self._window = max(self._window * _NARROWING, 1)
        elif self._waiting:  # a window that is not used has not been shown to be harmless
            self._window = min(self._window + 1, _WIDEST_WINDOW)

    def _land(self, posted: Posted) -> None:
        self.queued_bytes -= posted.size
        for counter in self._in_flight.pop(posted):
            del self._sent[counter]
