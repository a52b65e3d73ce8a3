"""The tally's neighbours: messages to and from them, and which of them still answer."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.events import Address, NeighbourChanged
from protocol.link.firefly import Firefly
from protocol.link.frames import HELD_STEPS_PER_TICK, Frame, Kind, phase_steps
from protocol.link.freshness import run_of
from protocol.link.link import Arrival, Link
from protocol.link.neighbours import PATIENCE, Neighbour, smoothed_round_trip
from protocol.metric import Contribution
from protocol.tally import messages
from protocol.tally.messages import SEQUENCE_STEPS, Message
from protocol.tally.totals import NamedPlaces

# These are seconds, not ticks: they answer to networks and schedulers.
_SHORTEST_RETRY = 0.01
# Each try waits this much longer, so that the tries outlast a process that stalls for a second.
_RETRY_GROWTH = 0.005
# Where nothing gets lost, a neighbour that has not answered is most likely still working.
UNHURRIED = 0.25
_REMEMBERED_FRAMES = 32
_SAMPLE_WEIGHT = 1 / 4
# Our name goes in this many frames to a new peer, and then in one of so many.
_INTRODUCTIONS, _REMINDER_EVERY = 4, 32
# Ticks for which one lost frame makes this node ask again promptly.
_LOSS_MEMORY = 30


@dataclass(slots=True, eq=False)
class Peer:
    """Asking one neighbour again, by its round trip, until it answers or is given up on."""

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
        self.round_trip = smoothed_round_trip(self.round_trip, believed, _SAMPLE_WEIGHT)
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


class PeerAnswer(NamedTuple):
    peer: Peer
    transit: float  # at most
    answers: bool  # it has had our latest question
    gone: bool  # it has said goodbye, or is a new run
    is_back: bool = False  # it answers, and did not before


class PeerTable:
    def __init__(self, link: Link, firefly: Firefly) -> None:
        self._link = link
        self._firefly = firefly
        self._peers: dict[Address, Peer] = {}
        self._lost_at = -math.inf

    def of(self, neighbour: Neighbour) -> Peer:
        peer = self._peers.get(neighbour.address)
        if peer is None or peer.neighbour is not neighbour:
            peer = self._peers[neighbour.address] = Peer(neighbour, self._link.settings.tick)
        return peer

    def answering(self) -> list[Peer]:
        return [self.of(each) for each in self._link.neighbours if each.answering]

    def to_invite(self, parent: Peer | None) -> list[Peer]:
        """Each node once. One that we reach at two addresses may see us at only one."""
        by_run = {run_of(peer.neighbour.echo): peer for peer in self.answering()}
        if parent:
            by_run.pop(run_of(parent.neighbour.echo), None)
        return list(by_run.values())

    def pointers(self, reading: Contribution | None) -> NamedPlaces:
        silent = [peer.name for peer in self._peers.values() if not peer.neighbour.answering]
        # One that has moved to another address is not silent.
        names = set(silent) - {"", *(peer.name for peer in self.answering())} if silent else ()
        heaviest = None if reading is None else reading.strain.heaviest if reading.strain else ()
        return NamedPlaces.of(self._link.name, heaviest, names, is_doubted=bool(silent))

    def silent_names(self) -> dict[int, str]:
        """By station, of those that disclosed one."""
        return {
            heard.station: peer.name
            for peer in self._peers.values()
            if not peer.neighbour.answering and (heard := peer.neighbour.acquaintance.heard)
        }

    def lossy(self, now: float) -> bool:
        return now - self._lost_at < _LOSS_MEMORY * self._link.settings.tick

    def tick(self) -> list[Peer]:
        """Returns those that are no longer neighbours."""
        link = self._link
        for neighbour in link.neighbours.tick():
            if neighbour.heard_at is None and neighbour.unanswered == PATIENCE + 1:
                link.events.append(NeighbourChanged(neighbour.address, answering=False))
        removed = [address for address in self._peers if address not in link.neighbours]
        return [self._peers.pop(address) for address in removed]

    def give_up_on(self, peer: Peer) -> None:
        if peer.neighbour.answering:
            self._link.events.append(NeighbourChanged(peer.neighbour.address, answering=False))
            peer.neighbour.unanswered = PATIENCE + 1
            self._link.station.review(self._link.neighbours)

    def admit(self, arrival: Arrival, message: Message, now: float) -> PeerAnswer:
        echo, known = int.from_bytes(arrival.frame.echo), self._peers.get(arrival.address)
        answers = known is None or known.is_answered_by(echo)
        leaving = arrival.frame.kind == Kind.BYE
        was_answering = known is not None and known.neighbour.answering
        heard = self._link.admit(arrival, now, revives=answers or leaving)
        peer = self.of(heard.neighbour)
        # The link's own measure is rounded to sixteenths of a tick at both ends.
        coarse = (arrival.round_trip + 1 / HELD_STEPS_PER_TICK) * self._link.settings.tick
        transit = peer.note_heard(echo, message.held_ms / 1000, coarse, now)
        if heard.in_order:
            peer.note_name(message.name, heard.restarted)
            peer.has_result = message.wave[0] - message.behind
        is_welcome = arrival.frame.kind == Kind.WELCOME  # sent with no memory of us
        if not is_welcome and peer.shows_a_gap(message.sequence, heard.restarted):
            self._lost_at = now
        if answers:
            peer.tries = 0
        is_back = heard.neighbour.answering and not was_answering
        return PeerAnswer(peer, transit, answers, heard.restarted or leaving, is_back)

    def send(self, peer: Peer, kind: Kind, message: Message, now: float, greet: bool) -> None:
        link, firefly = self._link, self._firefly
        echo, held = link.echo_for(peer.neighbour, now)
        clock = firefly.round, phase_steps(firefly.phase(now))
        greeting = link.greeting if greet else None
        if not greet and peer.is_due_our_name():
            message = message._replace(name=link.name)
        frame = Frame(kind, echo, b"", held, *clock, message.wave[1], 0, 0, greeting)
        peer.note_sent(link.send(peer.neighbour, frame, now, messages.pack(message)), now)
