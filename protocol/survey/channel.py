"""Letters to neighbours, repeated until they are acknowledged. They may come twice, in any order.

Neighbours are known by their runs. The tally alone decides which of them answer: no errand
keeps one alive or gives one up.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from protocol.link.freshness import counter_of, run_of
from protocol.link.link import Arrival, Link
from protocol.link.neighbours import Neighbour, smoothed_round_trip
from protocol.link.piggyback import RUNS_ERRANDS
from protocol.survey import messages
from protocol.survey.messages import (
    Envelope,
    JournalPiece,
    RecordChunk,
    SurveyMessage,
    VerdictChunk,
)

# All in seconds, since they answer to networks and not to ticks.
_FIRST_WAIT, _SHORTEST_WAIT, _LONGEST_WAIT, _BACKING_OFF = 0.1, 0.05, 2.0, 1.25
# Letters may add this much to the queue of a link, in which the tally's frames wait too.
_TOLERATED_QUEUE = 0.03
# The widest window fits a default receive buffer, and the link's allowance for reordering.
_FIRST_WINDOW, _WIDEST_WINDOW, _NARROWING = 2.0, 32.0, 0.8
_REMEMBERED_TRIES = 8
_OVERHEAD_BYTES = 200
MAX_QUEUED_BYTES = 8 << 20


@dataclass(slots=True, eq=False)
class QueuedMessage:
    letter: SurveyMessage
    began: float  # from when its age counts
    expires: float
    due: float = -math.inf
    tries: int = 0
    patience: float = 0.0  # it is not repeated sooner

    @property
    def size(self) -> int:
        data = self.letter[-1]
        return _OVERHEAD_BYTES + (len(data) if isinstance(data, bytes) else 0)


class SendWindow:
    """Delay narrows its window, as in LEDBAT. Loss does not: radio links lose much when idle."""

    def __init__(self) -> None:
        self.acks: list[int] = []  # owed to the neighbour
        self.queued_bytes = 0
        self._waiting: deque[QueuedMessage] = deque()
        self._in_flight: dict[QueuedMessage, deque[int]] = {}  # with the counters that carried it
        self._sent: dict[int, tuple[QueuedMessage, float]] = {}
        self._window = _FIRST_WINDOW
        self._fastest = math.inf
        self._round_trip, self._scatter = 0.0, _FIRST_WAIT / 4

    @property
    def due(self) -> float:
        return min((each.due for each in self._in_flight), default=math.inf)

    def has_in_flight(self, kind: type) -> bool:
        return any(isinstance(each.letter, kind) for each in self._in_flight)

    def post(self, posted: QueuedMessage) -> None:
        self.queued_bytes += posted.size
        if isinstance(posted.letter, RecordChunk | VerdictChunk):
            self._waiting.append(posted)
        else:  # small, and a whole wave waits for it; or paced by its sender
            self._in_flight[posted] = deque()

    def withdraw(self, is_dead: Callable[[QueuedMessage], bool]) -> None:
        for posted in [each for each in self._in_flight if is_dead(each)]:
            self._land(posted)
        self.queued_bytes -= sum(each.size for each in self._waiting if is_dead(each))
        self._waiting = deque(each for each in self._waiting if not is_dead(each))

    def to_send(self, now: float) -> Iterator[QueuedMessage]:
        while self._waiting and len(self._in_flight) < self._window:
            self._in_flight[self._waiting.popleft()] = deque()
        return iter([each for each in self._in_flight if each.due <= now])

    def note_sent(self, posted: QueuedMessage, counter: int, now: float) -> None:
        counters = self._in_flight[posted]
        counters.append(counter)
        self._sent[counter] = posted, now
        if len(counters) > _REMEMBERED_TRIES:
            del self._sent[counters.popleft()]
        wait = max(self._round_trip + 4 * self._scatter, _SHORTEST_WAIT, posted.patience)
        posted.due = now + min(wait * _BACKING_OFF ** min(posted.tries, 20), _LONGEST_WAIT)
        posted.tries += 1

    def note_ack(self, counter: int, now: float) -> None:
        if counter not in self._sent:
            return
        posted, sent_at = self._sent[counter]
        self._land(posted)
        sample = now - sent_at
        self._scatter += (abs(sample - (self._round_trip or sample)) - self._scatter) / 4
        self._round_trip = smoothed_round_trip(self._round_trip, sample, 1 / 8, peak=False)
        self._fastest = min(self._fastest, sample)
        if sample > self._fastest + _TOLERATED_QUEUE:
            self._window = max(self._window * _NARROWING, 1)
        elif self._waiting:  # a window that is not used has not been shown to be harmless
            self._window = min(self._window + 1, _WIDEST_WINDOW)

    def _land(self, posted: QueuedMessage) -> None:
        self.queued_bytes -= posted.size
        for counter in self._in_flight.pop(posted):
            del self._sent[counter]


class Delivery(NamedTuple):
    sender: int
    letter: SurveyMessage
    began: float  # its survey did, or earlier


class ReliableChannel:
    def __init__(self, link: Link) -> None:
        self.due = math.inf
        self._link = link
        self._routes: dict[int, SendWindow] = {}

    @property
    def queued_bytes(self) -> int:
        return sum(route.queued_bytes for route in self._routes.values())

    def reachable(self) -> dict[int, Neighbour]:
        """By run, each at the address from which it was heard last."""
        able = [
            each
            for each in self._link.neighbours
            if each.answering and (heard := each.acquaintance.heard) and heard.flags & RUNS_ERRANDS
        ]
        return {run_of(each.echo): each for each in sorted(able, key=lambda each: each.echo)}

    def post(
        self, run: int, letter: SurveyMessage, began: float, expires: float, patience: float = 0
    ) -> None:
        self._route(run).post(QueuedMessage(letter, began, expires, patience=patience))

    def is_sending(self, run: int, kind: type) -> bool:
        return run in self._routes and self._routes[run].has_in_flight(kind)

    def withdraw(self, is_dead: Callable[[QueuedMessage], bool]) -> None:
        for route in self._routes.values():
            route.withdraw(is_dead)

    def prune(self, now: float) -> None:
        if self._routes:
            known = {run_of(each.echo) for each in self._link.neighbours}
            self._routes = {run: route for run, route in self._routes.items() if run in known}
            self.withdraw(lambda posted: posted.expires < now)

    def receive(self, arrival: Arrival, now: float) -> Delivery | None:
        """Raises BadFrame, before any change."""
        envelope, sender = messages.parse(arrival.appended), run_of(arrival.nonce)
        if sender not in self.reachable():  # it will try again
            # The journal's needs no route, and may have overtaken its sender's introduction.
            letter = envelope.letter
            return Delivery(sender, letter, now) if isinstance(letter, JournalPiece) else None
        route = self._route(sender)
        for counter in envelope.acks:
            route.note_ack(counter, now)
        if envelope.age_ms is None:
            return None
        route.acks.append(counter_of(arrival.nonce))
        # The round trip, which bounds the time in flight and in our socket.
        transit = max(arrival.echo_age - envelope.held_ms / 1000, 0)
        began = now - envelope.age_ms / 1000 - transit
        return envelope.letter and Delivery(sender, envelope.letter, began)

    def flush(self, now: float) -> None:
        """Letters for a silent neighbour wait."""
        self.due = math.inf
        for run, neighbour in self.reachable().items():
            route = self._routes.get(run)
            if route and (route.queued_bytes or route.acks):
                for posted in route.to_send(now):
                    route.note_sent(posted, self._send(neighbour, route, posted, now), now)
                if route.acks:
                    self._send(neighbour, route, None, now)
                self.due = min(self.due, route.due)

    def _route(self, run: int) -> SendWindow:
        if run not in self._routes:
            self._routes[run] = SendWindow()
        return self._routes[run]

    def _send(
        self, neighbour: Neighbour, route: SendWindow, posted: QueuedMessage | None, now: float
    ) -> int:
        envelope = Envelope(math.floor(1000 * (now - neighbour.echo_at)), tuple(route.acks))
        route.acks.clear()
        if posted:
            age_ms = math.ceil(1000 * (now - posted.began))
            envelope = envelope._replace(age_ms=age_ms, letter=posted.letter)
        return counter_of(self._link.send_errand(neighbour, messages.pack(envelope), now))
