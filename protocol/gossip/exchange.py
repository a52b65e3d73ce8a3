"""Gossip's push and pull: what is sent to which neighbour, and how its values are merged."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from protocol.gossip.estimators import lifetimes
from protocol.gossip.estimators.base import Estimator
from protocol.gossip.partners import MAX_BURST, Partner, Partners, Reconciler
from protocol.gossip.rounds import Rounds
from protocol.gossip.settle import TerminationDetector
from protocol.gossip.snapshot import Notes
from protocol.link import frames
from protocol.link.frames import ACK_BYTES, GOODBYES, Frame, Kind, phase_steps
from protocol.link.link import Arrival, Link

# A node lets this share of a TTL pass before it spends bytes on it, unless it holds up a result.
_REFRESH_SHARE = 0.4
# Once settled, more calm proves nothing more, and this much fits one byte.
_AMPLE_CALM = 127


@dataclass(eq=False)
class Exchange:
    link: Link
    estimator: Estimator[Any, Any]
    settling: TerminationDetector
    rounds: Rounds
    notes: Callable[[float], Notes]

    def __post_init__(self) -> None:
        self._partners = cast(Partners, self.link.neighbours)

    def say_goodbye(self, now: float) -> None:
        for neighbour in self._partners:
            if neighbour.answering:
                owed = self.reconciler(neighbour).owed(sent_before=math.inf)
                for _ in range(GOODBYES):
                    self.send(neighbour, Kind.BYE, now, owed)

    def merge(
        self, neighbour: Partner, arrival: Arrival, values: Any, ttls: list[lifetimes.Lifetimes]
    ) -> None:
        # The round trip bounds the frame's time in flight. Charging it to the TTL keeps
        # delay from prolonging a dead node's values.
        transit = max(1, math.ceil(arrival.round_trip))
        reconciler = self.reconciler(neighbour)
        reconciler.note_acks(int.from_bytes(arrival.frame.echo), int.from_bytes(arrival.frame.acks))
        if values is not None:
            reconciler.merge(values, transit)
        for piece in ttls:
            self.estimator.refresh(piece, transit)

    def flash(self, now: float, but: Partner | None = None) -> None:
        """Pass a new round on at once, so that all nodes read the grid at the same moment."""
        for neighbour in self._partners:
            if neighbour.answering and neighbour is not but:
                self.send(neighbour, Kind.TELL, now)

    def ask(self, overdue: list[Partner], oldest: int, now: float) -> None:
        vouching = self.rounds.snapshot.strict and not self.settling.settled_for
        wants_lifetimes = vouching or oldest > _REFRESH_SHARE * self.link.settings.ttl
        ask = Kind.ASK_LIFETIMES if wants_lifetimes else Kind.ASK
        # A retry carries no values, so that a congested link is not loaded further.
        for neighbour in overdue:
            self.send(neighbour, ask, now, greet=True)
        for neighbour in self._partners.next_partners():
            if neighbour.unanswered is None:
                neighbour.unanswered = neighbour.waited = 0
                owed = self._owed(neighbour, now)
                # TTLs would not apply to a state that is known to differ.
                self.send(neighbour, ask, now, owed, wants_lifetimes and not owed)

    def respond(self, neighbour: Partner, frame: Frame, now: float) -> None:
        if frame.kind in (Kind.ASK, Kind.ASK_LIFETIMES):
            with_lifetimes = frame.kind == Kind.ASK_LIFETIMES
            self.send(neighbour, Kind.REPLY, now, self._owed(neighbour, now), with_lifetimes)
        elif frame.kind == Kind.WELCOME:
            self.send(neighbour, Kind.ASK, now, self._owed(neighbour, now))
        elif frame.kind == Kind.REPLY:
            owed = self._owed(neighbour, now)
            if owed or not self.settling.calm(self.estimator.digest(), [neighbour]):
                self.send(neighbour, Kind.TELL, now, owed)

    def reconciler(self, neighbour: Partner) -> Reconciler:
        if neighbour.reconciler is None:
            neighbour.reconciler = Reconciler(self.estimator)
        return neighbour.reconciler

    def _owed(self, neighbour: Partner, now: float) -> list[bytes]:
        in_flight_for = 2 * neighbour.round_trip * self.link.settings.tick
        return self.reconciler(neighbour).owed(sent_before=now - in_flight_for)

    def send(
        self,
        neighbour: Partner,
        kind: Kind,
        now: float,
        values: list[bytes] | None = None,
        with_lifetimes: bool = False,
        greet: bool = False,
    ) -> None:
        link, values = self.link, values or []
        header = self._header(neighbour, now)
        # Neighbours that are both settled have told each other all there is to note.
        known = self.settling.settled_for and neighbour.settled_for and neighbour.knows_us
        notes = self.notes(now) if greet or not known or self.rounds.snapshot.wanted else None
        payloads = frames.payloads(values, self.estimator.lifetimes() if with_lifetimes else [])
        # Any other frame from a node that has said goodbye would revive it.
        leading_kind = kind if kind == Kind.BYE else Kind.PART
        for number, payload in enumerate(payloads, 1):
            last = number == len(payloads)
            greeting = link.greeting if greet and last else None
            frame = Frame(kind if last else leading_kind, *header, greeting, *payload)
            appended = notes
            if notes and number == len(values) < MAX_BURST and self._is_sound_for(neighbour):
                appended = notes._replace(whole=number)
            nonce = link.send(neighbour, frame, now, appended)
            if frame.values:
                self.reconciler(neighbour).note_sent(nonce, frame.values, now)

    def _is_sound_for(self, receiver: Partner) -> bool:
        return not any(each.torn and each is not receiver for each in self._partners)

    def _header(
        self, neighbour: Partner, now: float
    ) -> tuple[bytes, bytes, int, int, int, bytes, int, int]:
        settling, firefly, digest = self.settling, self.rounds.firefly, self.estimator.digest()
        measure = settling.relayed_calm if self.rounds.onlooker else settling.calm
        calm = measure(digest, self._partners)
        echo, held = self.link.echo_for(neighbour, now)
        # A neighbour that is calm has seen our digest, which says more than any ack.
        seen = neighbour.calm and not self.rounds.is_newcomer(now)
        return (
            echo,
            b"" if seen else neighbour.acks.to_bytes(ACK_BYTES).lstrip(b"\0"),
            held,
            firefly.round,
            phase_steps(firefly.phase(now)),
            digest,
            min(calm, _AMPLE_CALM) if settling.settled_for else calm,
            settling.settled_for,
        )
