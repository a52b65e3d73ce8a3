"""The paper's method: push-pull gossip of an estimator's state, one snapshot a round."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from protocol.estimators import lifetimes
from protocol.estimators.base import Estimator
from protocol.estimators.census import Census
from protocol.estimators.sums import Sums
from protocol.events import NeighbourChanged, RoundStarted, Settled
from protocol.exchange import Exchange
from protocol.link import Arrival, Heard, Link
from protocol.metric import Contribution
from protocol.neighbours import PATIENCE, Neighbour
from protocol.rounds import Rounds
from protocol.settle import HOP_CREDIT, ExpiryWatch, Settling
from protocol.timing import Timing
from protocol.wire.frames import Frame, Kind, check_round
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

# State that has stood alike for some hops around is not waiting for a lost datagram.
_MENDED_CALM = 2 * HOP_CREDIT

ESTIMATORS: dict[str, type[Sums | Census]] = {"sums": Sums, "census": Census}


class Gossip:
    def __init__(self, link: Link, rng: np.random.Generator, now: float, phase: float) -> None:
        settings = link.settings
        self.estimator: Estimator[Any, Any] = ESTIMATORS[settings.estimator](
            settings.samples, settings.ttl, rng
        )
        self._link = link
        self._timing = Timing.of(link.settings)
        self.rounds = Rounds(self._timing, now, phase)
        self.firefly = self.rounds.firefly
        self.settling = Settling(link.settings)
        self._exchange = Exchange(link, self.estimator, self.settling, self.rounds, self._notes)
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

    @property
    def overdue(self) -> bool:
        return self.settling.overdue

    @property
    def awaiting_round(self) -> bool:
        """Some node has news that the present round will not take in."""
        return self.rounds.snapshot.wanted

    @property
    def ttl_too_short(self) -> bool:
        return self.expiry_watch.ttl_too_short

    @property
    def revision(self) -> int:
        return self.estimator.revision

    def live_r_cf(self) -> float | None:
        return self.estimator.estimate().r_cf

    def digest(self) -> bytes:
        return self.estimator.digest()

    def get_timer(self) -> float:
        return self._link.next_tick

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
        self._exchange.say_goodbye(now)

    def greet(self, peer: Neighbour, kind: Kind, now: float) -> None:
        self._exchange.send(peer, kind, now, greet=True)

    def handle_timer(self, now: float) -> None:
        self._now, link = now, self._link
        elapsed = link.advance(now)
        if elapsed > PATIENCE:  # the process was paused: what we heard before proves nothing
            self._distrust_neighbours()
        if self.rounds.is_asked(now) and self.rounds.fire(now, link.in_touch):
            self._start_round()
            self._exchange.flash(now)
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
        self._exchange.ask(overdue, oldest, now)

    def receive(self, arrival: Arrival, now: float) -> None:
        frame, rounds = arrival.frame, self.rounds
        check_round(frame.round, rounds.firefly.round)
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
            self._exchange.merge(neighbour, arrival, values, ttls)
            self._observe()
            self._note_sender(heard, frame, notes, now)
        elif notes and not frame.round:
            neighbour.newcomer = True
        if fired:
            self._exchange.flash(
                now, but=neighbour if frame.round == rounds.firefly.round else None
            )
        elif (
            frame.settled_for
            and self._may_settle(now)
            and self.settling.take_over(self.estimator.digest(), self._link.neighbours)
        ):
            self._publish(now)
        self._exchange.respond(neighbour, frame, now)

    def _start_round(self) -> None:
        self.awaiting_reading = True
        self._has_reading = self._has_company = self._retracting = False
        self.estimator.start_round()
        self._distrust_neighbours()
        for neighbour in self._link.neighbours:
            neighbour.in_round = neighbour.has_added = neighbour.torn = False
        self._link.events.append(RoundStarted(self.firefly.round))

    def _may_retract_for(self, contribution: Contribution | None) -> bool:
        """Otherwise the change would spoil a result that is on its way, or be overtaken."""
        if self.settled:
            return not self.rounds.snapshot.wanted
        # When a mesh starts, sources often need a moment more than the daemons.
        first_reading = contribution is not None and not self._has_reading
        is_unheard = not (self._has_company or self._link.in_touch)
        return is_unheard or (first_reading and not self.firefly.round)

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
        neighbour.in_round, neighbour.knows_us = True, frame.kind != Kind.WELCOME
        if frame.kind == Kind.BYE:
            if notes and notes.wanted:  # it has not retracted
                self._note_lost(neighbour, now, now)
            neighbour.in_round = False
        if frame.kind != Kind.PART:
            neighbour.digest, neighbour.calm = frame.digest, frame.calm
            neighbour.settled_for = frame.settled_for
            self._exchange.reconciler(neighbour).compare(frame.digest)
            if frame.calm > _MENDED_CALM and frame.digest == self.estimator.digest():
                neighbour.torn = False

    def _may_settle(self, now: float) -> bool:
        # Calm reaches only so far, but word of a slow source spreads however wide the mesh is.
        awaited = now - self.rounds.snapshot.source_news_at < self._timing.settle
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
                self._exchange.send(neighbour, Kind.TELL, now)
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

    def _notes(self, now: float) -> Notes:
        if self.awaiting_reading and not self.rounds.onlooker:
            self.rounds.snapshot.source_awaited_at = now
        return self.rounds.notes(RETRACTING * self._retracting, now)
