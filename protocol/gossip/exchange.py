"""Gossip's push and pull: what is sent to which neighbour, and how its values are merged."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, cast

from protocol.gossip.brisk.budget import Budget
from protocol.gossip.brisk.notes import SLOW, BriskNotes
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
# A neighbour that has been unheard for this many ticks is asked out of turn.
_QUIET_TICKS = 2.5
# At rest, nobody is asked while all have been heard within this many.
_RECENT_TICKS = 1.5


@dataclass(eq=False)
class Exchange:
    link: Link
    estimator: Estimator[Any, Any]
    settling: TerminationDetector
    rounds: Rounds
    notes: Callable[[float], Notes]

    def __post_init__(self) -> None:
        self._partners = cast(Partners, self.link.neighbours)
        self.budget = Budget(self.link)
        self.is_brisk = False
        self.brisk_notes: Callable[[Partner], BriskNotes | None] = lambda _: None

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
        echo, acks = int.from_bytes(arrival.frame.echo), int.from_bytes(arrival.frame.acks)
        if reconciler.note_acks(echo, acks) and self.is_paced(neighbour):
            seconds = arrival.round_trip * self.link.settings.tick
            neighbour.path.note_delivery(seconds, reconciler.was_cut_short)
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
        vouching = self.rounds.snapshot.strict and not (self.settling.settled_for or self.is_brisk)
        settings = self.link.settings
        wants_lifetimes = vouching or oldest > _REFRESH_SHARE * settings.ttl
        ask = Kind.ASK_LIFETIMES if wants_lifetimes else Kind.ASK
        # A retry carries no values, so that a congested link is not loaded further.
        for neighbour in overdue:
            is_narrow = self.is_paced(neighbour) and neighbour.path.is_queued
            self.send(neighbour, Kind.ASK if is_narrow else ask, now, greet=True)
        if not wants_lifetimes and self._may_rest(now):
            return
        quiet_since = now - _QUIET_TICKS * settings.tick if settings.speed_budget else -math.inf
        for neighbour in self._partners.next_partners(quiet_since):
            is_awaited = self.is_paced(neighbour) and neighbour.path.is_awaited(now)
            if neighbour.unanswered is None and not is_awaited:
                self.put_question(neighbour, ask, now)

    def put_question(self, neighbour: Partner, ask: Kind, now: float) -> None:
        owed = self._owed(neighbour, now)
        # TTLs would not apply to a state that is known to differ.
        self.send(neighbour, ask, now, owed, ask == Kind.ASK_LIFETIMES and not owed)
        self._await_reply(neighbour, now)

    def probe(self, neighbour: Partner, about: BriskNotes, now: float) -> None:
        """Whether it is there, or whether it has heard the suspect."""
        self.send(neighbour, Kind.ASK, now, about=about)
        self._await_reply(neighbour, now)

    def has_news_for(self, neighbour: Partner) -> bool:
        if self.settling.settled_for and neighbour.settled_for:
            return False
        word = self._word(self.brisk_notes(neighbour))
        if not (neighbour.path.has_had(word) and neighbour.acquaintance.has_had_it):
            return True
        return neighbour.digest != self.estimator.digest() and self.reconciler(neighbour).is_behind

    def respond(
        self, neighbour: Partner, frame: Frame, now: float, about: BriskNotes | None = None
    ) -> None:
        if frame.kind in (Kind.ASK, Kind.ASK_LIFETIMES):
            with_lifetimes, owed = frame.kind == Kind.ASK_LIFETIMES, self._owed(neighbour, now)
            self.send(neighbour, Kind.REPLY, now, owed, with_lifetimes, about=about)
        elif frame.kind == Kind.WELCOME:
            self.send(neighbour, Kind.ASK, now, self._owed(neighbour, now))
        elif frame.kind == Kind.REPLY:
            # The next question will take them soon enough, and that is acknowledged.
            owed = [] if self.is_brisk else self._owed(neighbour, now)
            if owed or not self.settling.calm(self.estimator.digest(), [neighbour]):
                self.send(neighbour, Kind.TELL, now, owed)

    def is_paced(self, neighbour: Partner) -> bool:
        """By its path, and not by the tick alone."""
        has_budget = self.link.settings.speed_budget and neighbour.can_be_brisk
        return bool(has_budget) and not self.rounds.snapshot.pace & SLOW

    def reconciler(self, neighbour: Partner) -> Reconciler:
        if neighbour.reconciler is None:
            neighbour.reconciler = Reconciler(self.estimator)
        return neighbour.reconciler

    def _may_rest(self, now: float) -> bool:
        if not self.settling.settled_for or self.rounds.snapshot.wanted:
            return False
        recently = now - _RECENT_TICKS * self.link.settings.tick
        return all(
            each.settled_for and (each.heard_at or 0) > recently and self.is_paced(each)
            for each in self._partners
            if each.answering
        )

    def _owed(self, neighbour: Partner, now: float) -> list[bytes]:
        # Brisk questions come sooner than a slow link drains, so only an echo may show a loss.
        ticks = math.inf if self.is_brisk else 2 * neighbour.round_trip
        most = min(neighbour.path.window, MAX_BURST) if self.is_paced(neighbour) else MAX_BURST
        return self.reconciler(neighbour).owed(now - ticks * self.link.settings.tick, most)

    def _await_reply(self, neighbour: Partner, now: float) -> None:
        if neighbour.unanswered is None:
            neighbour.unanswered = neighbour.waited = 0
        neighbour.path.asked_at, neighbour.path.is_open = now, True

    def _word(self, brisk: BriskNotes | None) -> Hashable:
        """All that a neighbour must have heard, for a brisk round to go on."""
        return self.estimator.digest(), self.rounds.snapshot.marks, brisk

    def send(
        self,
        neighbour: Partner,
        kind: Kind,
        now: float,
        values: list[bytes] | None = None,
        with_lifetimes: bool = False,
        greet: bool = False,
        about: BriskNotes | None = None,
    ) -> None:
        link, values = self.link, values or []
        header = self._header(neighbour, now)
        # Neighbours that are both settled have told each other all there is to note.
        known = self.settling.settled_for and neighbour.settled_for and neighbour.knows_us
        is_noted = greet or not known or self.rounds.snapshot.wanted or (about and about.suspect)
        notes = self.notes(now) if is_noted else None
        told = brisk = self.brisk_notes(neighbour) if notes else None
        if brisk and about:
            told = brisk._replace(suspect=about.suspect, unheard=about.unheard)
        payloads = frames.payloads(values, self.estimator.lifetimes() if with_lifetimes else [])
        # Any other frame from a node that has said goodbye would revive it.
        leading_kind = kind if kind == Kind.BYE else Kind.PART
        for number, payload in enumerate(payloads, 1):
            last = number == len(payloads)
            greeting = link.greeting if greet and last else None
            frame = Frame(kind if last else leading_kind, *header, greeting, *payload)
            appended = notes
            if notes and number == len(values) and self._is_whole_for(neighbour):
                appended = notes._replace(whole=number)
            tail = () if not told else told.packed() if last else (told.flags,)
            nonce = link.send(neighbour, frame, now, appended and (*appended, *tail))
            if frame.values:
                self.reconciler(neighbour).note_sent(nonce, frame.values, now)
            if self.is_brisk or about:
                self.budget.spend(link.outbox[-1][0], now)
        if self.is_brisk:
            neighbour.path.note_told(self._word(brisk), nonce)

    def _is_whole_for(self, receiver: Partner) -> bool:
        is_torn = any(each.torn and each is not receiver for each in self._partners)
        return not (is_torn or self.reconciler(receiver).was_cut_short)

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
