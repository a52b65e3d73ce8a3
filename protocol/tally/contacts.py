"""The tally's neighbours: messages to and from them, and which of them still answer."""

import math
from typing import NamedTuple

from protocol.events import Address, NeighbourChanged
from protocol.firefly import Firefly
from protocol.link.frames import HELD_STEPS_PER_TICK, Frame, Kind, phase_steps
from protocol.link.freshness import run_of
from protocol.link.link import Arrival, Link
from protocol.link.neighbours import PATIENCE, Neighbour
from protocol.metric import Contribution
from protocol.tally import messages
from protocol.tally.messages import Message
from protocol.tally.peer import Peer
from protocol.tally.pointers import Pointers

# Ticks for which one lost frame makes this node ask again promptly.
_LOSS_MEMORY = 30


class Contact(NamedTuple):
    peer: Peer
    transit: float  # at most
    answers: bool  # it has had our latest question
    gone: bool  # it has said goodbye, or is a new run
    is_back: bool = False  # it answers, and did not before


class Contacts:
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

    def pointers(self, reading: Contribution | None) -> Pointers:
        silent = [peer.name for peer in self._peers.values() if not peer.neighbour.answering]
        # One that has moved to another address is not silent.
        names = set(silent) - {"", *(peer.name for peer in self.answering())} if silent else ()
        heaviest = None if reading is None else reading.strain.heaviest if reading.strain else ()
        return Pointers.of(self._link.name, heaviest, names, is_doubted=bool(silent))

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

    def admit(self, arrival: Arrival, message: Message, now: float) -> Contact:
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
        return Contact(peer, transit, answers, heard.restarted or leaving, is_back)

    def send(self, peer: Peer, kind: Kind, message: Message, now: float, greet: bool) -> None:
        link, firefly = self._link, self._firefly
        echo, held = link.echo_for(peer.neighbour, now)
        clock = firefly.round, phase_steps(firefly.phase(now))
        greeting = link.greeting if greet else None
        if not greet and peer.is_due_our_name():
            message = message._replace(name=link.name)
        frame = Frame(kind, echo, b"", held, *clock, message.wave[1], 0, 0, greeting)
        peer.note_sent(link.send(peer.neighbour, frame, now, messages.pack(message)), now)
