"""The paper's method: push-pull gossip of an estimator's state, one snapshot a round."""

import math
from dataclasses import replace
from typing import Any

from protocol.errors import BadFrame, Drop
from protocol.estimators import lifetimes
from protocol.estimators.base import Estimator
from protocol.events import NeighbourChanged, RoundStarted, Settled
from protocol.link import Arrival, Heard, Link
from protocol.metric import Contribution
from protocol.neighbours import PATIENCE, Neighbour
from protocol.reconciler import MAX_BURST, Reconciler
from protocol.rounds import Rounds
from protocol.settle import HOP_CREDIT, ExpiryWatch, Settling
from protocol.timing import Timing
from protocol.wire import frames
from protocol.wire.frames import ACK_BYTES, PHASE_STEPS, Frame, Kind
from protocol.wire.freshness import run_of
from protocol.wire.notes import (
    LACKING,
    NEWCOMER,
    NOTELESS,
    ONLOOKER,
    RETRACTING,
    STRICT,
    Notes,
    parse_notes,
)

# No honest mesh gets here (136 years of one-second rounds), except by counting up to it.
_PLAUSIBLE_ROUND = 1 << 32
_PLAUSIBLE_LEAD = 1 << 16
# A node lets TTLs run down by 1/n before it spends bytes on them, unless they hold up a result.
_REFRESH_FRACTION = 3
# Nobody is left to repeat a goodbye that is lost.
_GOODBYES = 3
# Once settled, more calm proves nothing more, and this much fits one byte.
_AMPLE_CALM = 127
# State that has stood alike for some hops around is not waiting for a lost datagram.
_MENDED_CALM = 2 * HOP_CREDIT


class Gossip:
    def __init__(
        self, link: Link, estimator: Estimator[Any, Any], now: float, phase: float
    ) -> None:
        self.estimator = estimator
        self._link = link
        self._timing = Timing.of(link.settings)
        self.rounds = Rounds(self._timing, now, phase)
        self.settling = Settling(link.settings)
        self.expiry_watch = ExpiryWatch(link.settings.ttl)
        self.result: Settled | None = None
        # Until then, as far as we can tell, every reading in the result was within its deadband.
        self._valid_at = -math.inf
        self._now = now
        self.awaiting_reading = True
        self._start_round()

    @property
    def settled(self) -> bool:
        return bool(self.settling.settled_for) and not self.rounds.onlooker

    @property
    def late(self) -> bool:
        return self.result is not None and self._now - self._valid_at > self._timing.late

    def offer(self, contribution: Contribution | None, taken_at: float | None) -> None:
        first, self.awaiting_reading = self.awaiting_reading, False
        snapshot = self.rounds.snapshot
        if self.rounds.onlooker:
            return
        if not first:
            if not self._may_retract_for(contribution):
                snapshot.want(self._now, self._now)
                return
            snapshot.marks |= STRICT
            self._retracting = self.settled
        if taken_at is not None:
            snapshot.note_reading(taken_at)
        self._has_reading = contribution is not None
        self.estimator.offer(contribution)
        self._observe()

    def leave(self, now: float) -> None:
        snapshot = self.rounds.snapshot
        # Noteless neighbours would not start a round without us.
        if snapshot.marks & NOTELESS or (self.settled and not snapshot.wanted):
            snapshot.marks |= STRICT
            self.estimator.withdraw()
            self.settling.restart()
        else:
            snapshot.want(now, now)
        for neighbour in self._link.neighbours:
            if neighbour.answering:
                owed = self._reconciler(neighbour).owed(sent_before=math.inf)
                for _ in range(_GOODBYES):
                    self._send(neighbour, Kind.BYE, now, owed)

    def greet(self, peer: Neighbour, kind: Kind, now: float) -> None:
        self._send(peer, kind, now, greet=True)

    def handle_timer(self, now: float) -> None:
        self._now, link = now, self._link
        elapsed = link.advance(now)
        if elapsed > PATIENCE:  # the process was paused: what we heard before proves nothing
            self._distrust_neighbours()
        if self.rounds.is_asked(now) and self.rounds.fire(now, link.in_touch):
            self._start_round()
            self._flash(now)
        if not elapsed:
            return
        if abandoned := self.estimator.age(elapsed):
            self.rounds.snapshot.marks |= STRICT
        self.expiry_watch.tick(abandoned)
        overdue = link.neighbours.tick()
        for neighbour in overdue:
            if neighbour.unanswered == PATIENCE + 1:
                neighbour.forget_state()
                link.events.append(NeighbourChanged(neighbour.address, answering=False))
                self._note_lost(neighbour, neighbour.heard_at or now, now)
        oldest = self.estimator.oldest()
        self._judge(oldest, now)
        self.settling.count_wait(elapsed)
        self._gossip(overdue, oldest, now)

    def receive(self, arrival: Arrival, now: float) -> None:
        frame, rounds = arrival.frame, self.rounds
        if frame.round > max(_PLAUSIBLE_ROUND, rounds.firefly.round + _PLAUSIBLE_LEAD):
            raise BadFrame(Drop.BAD_ROUND)
        notes = parse_notes(arrival.appended, frame.round)
        values = self.estimator.parse(frame.values) if frame.values else None
        ttls = [lifetimes.parse(piece, self._link.settings.ttl) for piece in frame.lifetimes]
        heard = self._link.admit(arrival, now)

        # Nothing below may reject the frame.
        neighbour = heard.neighbour
        if notes:
            neighbour.notes_run = run_of(arrival.nonce)
        noteless = neighbour.notes_run != run_of(arrival.nonce)
        if fired := rounds.hear(frame, notes, noteless, arrival.round_trip, now):
            self._start_round()
        if heard.restarted:
            self._note_lost(neighbour, heard.before or now, now, restarted=True)
        if frame.round == rounds.firefly.round:
            self._merge(neighbour, arrival, values, ttls)
            self._note_sender(heard, frame, notes, now)
        elif notes and not frame.round:
            neighbour.newcomer = True
        if fired:
            self._flash(now, but=neighbour if frame.round == rounds.firefly.round else None)
        elif (
            frame.settled_for
            and self._may_settle(now)
            and self.settling.take_over(self.estimator.digest(), self._link.neighbours)
        ):
            self._publish(now)
        self._respond(neighbour, frame, now)

    def _start_round(self) -> None:
        self.awaiting_reading = True
        self._has_reading = self._has_company = self._retracting = False
        self.estimator.start_round()
        self._distrust_neighbours()
        for neighbour in self._link.neighbours:
            neighbour.in_round = neighbour.has_added = neighbour.torn = False
        self._link.events.append(RoundStarted(self.rounds.firefly.round))

    def _may_retract_for(self, contribution: Contribution | None) -> bool:
        """Otherwise the change would spoil a result that is on its way, or be overtaken."""
        if self.settled:
            return not self.rounds.snapshot.wanted
        # When a mesh starts, sources often need a moment more than the daemons.
        first_reading = contribution is not None and not self._has_reading
        return not self._has_company or (first_reading and not self.rounds.firefly.round)

    def _distrust_neighbours(self) -> None:
        self._unsettle()
        for neighbour in self._link.neighbours:
            neighbour.forget_state()

    def _unsettle(self) -> None:
        self.settling.restart()
        self.rounds.pacer.note_unsettled(self._now)

    def _observe(self) -> None:
        self.settling.observe(self.estimator.revision)
        if not self.settling.settled_for:
            self.rounds.pacer.note_unsettled(self._now)

    def _note_lost(
        self, neighbour: Neighbour, since: float, now: float, restarted: bool = False
    ) -> None:
        """Nobody watches its reading any more, nor, perhaps, those of the nodes behind it."""
        if not neighbour.in_round or (neighbour.silent and self._has_moved(neighbour)):
            return
        neighbour.in_round, snapshot = False, self.rounds.snapshot
        # An onlooker that restarts has added nothing, and goes on relaying.
        matters = not (restarted and neighbour.onlooker)
        torn = matters and neighbour.torn and not snapshot.strict
        due = self.rounds.expect_joiner(since, now) if restarted and not torn else now
        snapshot.want(since, due)
        if torn:
            snapshot.marks |= STRICT
        if matters and snapshot.strict:
            self.rounds.pacer.give_up(due)

    def _has_moved(self, neighbour: Neighbour) -> bool:
        """The same run of it answers from another address."""
        run = run_of(neighbour.echo)
        return any(each.answering and run_of(each.echo) == run for each in self._link.neighbours)

    def _merge(
        self, neighbour: Neighbour, arrival: Arrival, values: Any, ttls: list[lifetimes.Lifetimes]
    ) -> None:
        # The round trip bounds the frame's time in flight. Charging it to the TTL keeps
        # delay from prolonging a dead node's values.
        transit = max(1, math.ceil(arrival.round_trip))
        reconciler = self._reconciler(neighbour)
        reconciler.note_acks(int.from_bytes(arrival.frame.echo), int.from_bytes(arrival.frame.acks))
        if values is not None:
            reconciler.merge(values, transit)
            self._observe()
        for piece in ttls:
            self.estimator.refresh(piece, transit)

    def _note_sender(self, heard: Heard, frame: Frame, notes: Notes | None, now: float) -> None:
        neighbour = heard.neighbour
        self._has_company = True
        if frame.values and self.estimator.divisible:
            needed = (1 << notes.whole) - 1 if notes and heard.in_order else 0
            neighbour.torn = not needed or neighbour.acks & needed != needed
        if not heard.in_order:
            return
        if notes:
            neighbour.onlooker = bool(notes.marks & ONLOOKER)
            neighbour.newcomer = bool(notes.marks & NEWCOMER)
            neighbour.has_added |= not neighbour.onlooker
            if not (neighbour.has_added or self.rounds.onlooker):
                self.rounds.snapshot.marks |= LACKING
            if neighbour.newcomer:
                self.rounds.expect_joiner(now, now)
            # The change is not a lone one. A trip moves flows everywhere, so all should read.
            if self._retracting and notes.marks & RETRACTING:
                self.rounds.snapshot.want(now, now)
        neighbour.in_round = True
        if frame.kind == Kind.BYE:
            if notes and notes.wanted:  # it has not retracted
                self._note_lost(neighbour, now, now)
            neighbour.in_round = False
        if frame.kind != Kind.PART:
            neighbour.digest, neighbour.calm = frame.digest, frame.calm
            neighbour.settled_for = frame.settled_for
            self._reconciler(neighbour).compare(frame.digest)
            if frame.calm > _MENDED_CALM and frame.digest == self.estimator.digest():
                neighbour.torn = False

    def _may_settle(self, now: float) -> bool:
        # Calm reaches only so far, but word of a slow source spreads however wide the mesh is.
        awaited = now - self.rounds.snapshot.source_awaited_at < self._timing.settle
        return not (self.settling.settled_for or self.awaiting_reading or awaited)

    def _judge(self, oldest: int, now: float) -> None:
        settling, snapshot, tick = self.settling, self.rounds.snapshot, self._timing.tick
        self._observe()
        if self.awaiting_reading or not self._link.in_touch:
            self._unsettle()
            return
        if not (settling.settled_for or self._may_settle(now)):
            settling.wait()
            return
        vouching = oldest if snapshot.strict else None
        if settling.tick(self.estimator.digest(), vouching, self._link.neighbours):
            self._publish(now)
        elif self.settled:
            self._valid_at = max(self._valid_at, self._last_known_valid(now))
        elif snapshot.strict and settling.is_blocked(oldest):
            snapshot.want(now - oldest * tick, now)
            self.rounds.pacer.give_up(now)

    def _publish(self, now: float) -> None:
        rounds = self.rounds
        since = now - (self.settling.settled_for - 1) * self._timing.tick
        rounds.note_result(since)
        self._retracting = False
        for neighbour in self._link.neighbours:
            if neighbour.answering and not neighbour.settled_for:
                self._send(neighbour, Kind.TELL, now)
        if not rounds.onlooker:  # it cannot know whether its own lines are in the result
            snapshot, estimate = rounds.snapshot, self.estimator.estimate()
            if snapshot.marks & LACKING and not estimate.exact:  # too few to show in the count
                estimate = replace(estimate, readings_missing=True)
            readings_from = snapshot.began - snapshot.lag - self._transit()
            self.result = Settled(estimate, rounds.firefly.round, since, readings_from)
            self._valid_at = self._last_known_valid(now)
            self._link.events.append(self.result)

    def _last_known_valid(self, now: float) -> float:
        snapshot, timing = self.rounds.snapshot, self._timing
        pace = max((each.pace for each in self._link.neighbours), default=1)
        unchanged_at = min(now - timing.news(pace), snapshot.wanted_since) - timing.poll
        return max(snapshot.began, unchanged_at) - self._transit()

    def _transit(self) -> float:
        round_trips = (each.round_trip for each in self._link.neighbours if each.answering)
        return self._timing.transit(max(round_trips, default=0))

    def _flash(self, now: float, but: Neighbour | None = None) -> None:
        """Pass a new round on at once, so that all nodes read the grid at the same moment."""
        for neighbour in self._link.neighbours:
            if neighbour.answering and neighbour is not but:
                self._send(neighbour, Kind.TELL, now)

    def _gossip(self, overdue: list[Neighbour], oldest: int, now: float) -> None:
        vouching = self.rounds.snapshot.strict and not self.settling.settled_for
        wants_lifetimes = vouching or oldest * _REFRESH_FRACTION > self._link.settings.ttl
        ask = Kind.ASK_LIFETIMES if wants_lifetimes else Kind.ASK
        # A retry carries no values, so that a congested link is not loaded further.
        for neighbour in overdue:
            self._send(neighbour, ask, now, greet=True)
        for neighbour in self._link.neighbours.next_partners():
            if neighbour.unanswered is None:
                neighbour.unanswered = neighbour.waited = 0
                owed = self._owed(neighbour, now)
                # TTLs would not apply to a state that is known to differ.
                self._send(neighbour, ask, now, owed, wants_lifetimes and not owed)

    def _respond(self, neighbour: Neighbour, frame: Frame, now: float) -> None:
        if frame.kind in (Kind.ASK, Kind.ASK_LIFETIMES):
            with_lifetimes = frame.kind == Kind.ASK_LIFETIMES
            self._send(neighbour, Kind.REPLY, now, self._owed(neighbour, now), with_lifetimes)
        elif frame.kind == Kind.WELCOME:
            self._send(neighbour, Kind.ASK, now, self._owed(neighbour, now))
        elif frame.kind == Kind.REPLY:
            owed = self._owed(neighbour, now)
            if owed or not self.settling.calm(self.estimator.digest(), [neighbour]):
                self._send(neighbour, Kind.TELL, now, owed)

    def _reconciler(self, neighbour: Neighbour) -> Reconciler:
        if neighbour.reconciler is None:
            neighbour.reconciler = Reconciler(self.estimator)
        return neighbour.reconciler

    def _owed(self, neighbour: Neighbour, now: float) -> list[bytes]:
        in_flight_for = 2 * neighbour.round_trip * self._timing.tick
        return self._reconciler(neighbour).owed(sent_before=now - in_flight_for)

    def _send(
        self,
        neighbour: Neighbour,
        kind: Kind,
        now: float,
        values: list[bytes] | None = None,
        with_lifetimes: bool = False,
        greet: bool = False,
    ) -> None:
        link, values = self._link, values or []
        header = self._header(neighbour, now)
        # Neighbours that are both settled have told each other all there is to note.
        known = self.settling.settled_for and neighbour.settled_for
        notes = self._notes(now) if greet or not known or self.rounds.snapshot.wanted else None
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
                self._reconciler(neighbour).note_sent(nonce, frame.values, now)

    def _is_sound_for(self, receiver: Neighbour) -> bool:
        return not any(each.torn and each is not receiver for each in self._link.neighbours)

    def _notes(self, now: float) -> Notes:
        if self.awaiting_reading and not self.rounds.onlooker:
            self.rounds.snapshot.source_awaited_at = now
        return self.rounds.notes(RETRACTING * self._retracting, now)

    def _header(
        self, neighbour: Neighbour, now: float
    ) -> tuple[bytes, bytes, int, int, int, bytes, int, int]:
        settling, firefly, digest = self.settling, self.rounds.firefly, self.estimator.digest()
        measure = settling.relayed_calm if self.rounds.onlooker else settling.calm
        calm = measure(digest, self._link.neighbours)
        echo, held = self._link.echo_for(neighbour, now)
        # A neighbour that is calm has seen our digest, which says more than any ack.
        seen = neighbour.calm and not self.rounds.is_newcomer(now)
        return (
            echo,
            b"" if seen else neighbour.acks.to_bytes(ACK_BYTES).lstrip(b"\0"),
            held,
            firefly.round,
            min(int(firefly.phase(now) * PHASE_STEPS), PHASE_STEPS - 1),
            digest,
            min(calm, _AMPLE_CALM) if settling.settled_for else calm,
            settling.settled_for,
        )
