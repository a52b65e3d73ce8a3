"""Taking part in rounds: what this node offers, and what it makes of its neighbours' frames."""

from typing import Any, cast

import numpy as np

from protocol.events import NeighbourChanged, RoundStarted, Settled
from protocol.gossip import snapshot as mark
from protocol.gossip.brisk import news
from protocol.gossip.brisk.briskness import Briskness
from protocol.gossip.brisk.notes import BRISK, BriskNotes, parse_brisk_notes
from protocol.gossip.brisk.pace import BriskPace
from protocol.gossip.brisk.suspicion import SILENCE_TICKS
from protocol.gossip.estimators import lifetimes
from protocol.gossip.estimators.base import Estimator
from protocol.gossip.estimators.census import Census
from protocol.gossip.estimators.sums import Sums
from protocol.gossip.exchange import Exchange
from protocol.gossip.marker import Marker
from protocol.gossip.partners import Partner, Partners
from protocol.gossip.publisher import Publisher
from protocol.gossip.rounds import Rounds
from protocol.gossip.settle import HOP_CREDIT, ExpiryWatch, TerminationDetector
from protocol.gossip.snapshot import Notes, parse_notes
from protocol.gossip.timing import Timing
from protocol.link.frames import Frame, Kind, check_round
from protocol.link.freshness import run_of
from protocol.link.link import Admission, Arrival, Link, RandomSource
from protocol.link.neighbours import PATIENCE, Neighbour
from protocol.metric import Contribution

# State that has stood alike for some hops around is not waiting for a lost datagram.
_MENDED_CALM = 2 * HOP_CREDIT

ESTIMATORS: dict[str, type[Sums | Census]] = {"sums": Sums, "census": Census}


class Gossip:
    def __init__(self, link: Link, rng: RandomSource, now: float, phase: float) -> None:
        if not isinstance(rng, np.random.Generator):
            rng = np.random.default_rng(int.from_bytes(rng.bytes(16)))
        settings = link.settings
        kind = ESTIMATORS[settings.estimator]
        self.estimator: Estimator[Any, Any] = kind(settings.samples, settings.ttl, rng)
        self._link = link
        self._partners = Partners(rng)
        link.keep_neighbours_in(self._partners)
        self.rounds = Rounds(Timing.of(settings), now, phase)
        self.firefly = self.rounds.firefly
        self.settling = TerminationDetector(link.settings)
        self._exchange = Exchange(link, self.estimator, self.settling, self.rounds, self._notes)
        self.expiry_watch = ExpiryWatch(link.settings.ttl)
        self._publisher = Publisher(
            link, self._partners, self.estimator, self.settling, self.rounds, self._exchange
        )
        self._marker = Marker(link, self._publisher)
        self._pace = BriskPace(
            link, self._partners, self._exchange, self.rounds, rng, self._give_up_on
        )
        self._brisk = Briskness(
            link, self._pace, self._publisher, self._announce_round, self._marker
        )
        self._now = now
        self.awaiting_reading = True
        self._taken: Contribution | None = None
        self.rounds.snapshot.pace |= BRISK
        self._start_round()

    @property
    def result(self) -> Settled | None:
        return self._publisher.result

    @property
    def settled(self) -> bool:
        return self._publisher.settled

    @property
    def late(self) -> bool:
        return self._publisher.is_late(self._now)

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
        return min(self._link.next_tick, self._brisk.wake_at)

    def offer(self, contribution: Contribution | None, taken_at: float | None) -> None:
        first, self.awaiting_reading = self.awaiting_reading, False
        snapshot = self.rounds.snapshot
        if first:
            self._marker.has_offered = True
            self._marker.offered_as_spare = self._link.station.twins.spare
            self._brisk.tell_of_reading(self._now)
        if self.rounds.onlooker or self._marker.offered_as_spare:
            return
        grid = self.result.estimate if self.result else None
        is_large = news.is_large(self._taken, contribution, grid)
        if first and is_large:
            self._brisk.hurry_this_round(self._now)
        elif not first:
            retracts = self._may_retract_for(contribution)
            # It has most likely moved flows everywhere, so all should read.
            if is_large and (self.settled or not retracts):
                retracts &= not self._brisk.urge("reading", self._now, self._now)
            if not retracts:
                snapshot.want(self._now, self._now)
                return
            snapshot.marks |= mark.STRICT
            self._publisher.retracting = self.settled
        if taken_at is not None:
            snapshot.note_reading(taken_at)
        self._marker.has_reading, self._taken = contribution is not None, contribution
        self.estimator.offer(contribution)
        self._publisher.observe(self._now)

    def leave(self, now: float) -> None:
        snapshot = self.rounds.snapshot
        # Noteless neighbours would not start a round without us.
        if snapshot.marks & mark.NOTELESS or (self.settled and not snapshot.wanted):
            snapshot.marks |= mark.STRICT
            self.estimator.withdraw()
            self.settling.restart()
        else:
            snapshot.want(now, now)
        self._exchange.say_goodbye(now)

    def greet(self, peer: Neighbour, kind: Kind, now: float) -> None:
        self._exchange.send(cast(Partner, peer), kind, now, greet=True)

    def handle_timer(self, now: float) -> None:
        self._now, link = now, self._link
        elapsed = link.advance(now)
        if elapsed > PATIENCE:  # the process was paused: what we heard before proves nothing
            self._distrust_neighbours()
        is_pulse = self.firefly.phase(now) >= 1
        if self.rounds.is_asked(now) and self.rounds.fire(now, link.in_touch):
            self.rounds.snapshot.pace |= BRISK * is_pulse  # it costs its bytes at any speed
            self._announce_round(now)
        if elapsed:
            self._tick(elapsed, now)
        if elapsed or now >= self._brisk.wake_at:
            self._brisk.drive(now)

    def _tick(self, elapsed: int, now: float) -> None:
        if abandoned := self.estimator.age(elapsed):
            self.rounds.snapshot.marks |= mark.STRICT
        self.expiry_watch.tick(abandoned)
        overdue = self._partners.tick()
        for neighbour in overdue:
            if neighbour.unanswered == PATIENCE + 1:
                self._give_up_on(neighbour, now)
            self._pace.suspect(neighbour, now, asked_at=now)
        self._brisk.review_marks(now)
        oldest = self.estimator.oldest()
        self._publisher.judge(oldest, self.awaiting_reading, now)
        self.settling.count_wait(elapsed)
        self._exchange.ask(overdue, oldest, now)

    def receive(self, arrival: Arrival, now: float) -> None:
        frame, rounds = arrival.frame, self.rounds
        check_round(frame.round, rounds.firefly.round)
        notes = parse_notes(arrival.appended, frame.round)
        brisk = parse_brisk_notes(arrival.appended[len(notes) :]) if notes else None
        values = self.estimator.parse(frame.values) if frame.values else None
        ttls = [lifetimes.parse(piece, self._link.settings.ttl) for piece in frame.lifetimes]
        known = self._partners.get(arrival.address)
        is_back = not (known and known.answering)
        heard = self._link.admit(arrival, now)

        # Nothing below may reject the frame.
        neighbour = cast(Partner, heard.neighbour)
        if notes:
            neighbour.notes_run = run_of(arrival.nonce)
        noteless = neighbour.notes_run != run_of(arrival.nonce)
        if notes or noteless:
            neighbour.can_be_brisk = brisk is not None
        self._note_path(neighbour, arrival, heard.in_order)
        if fired := rounds.hear(frame, notes, noteless, arrival.round_trip, now):
            rounds.snapshot.pace |= brisk.flags & BRISK if brisk else 0
            self._start_round()
        if heard.restarted:
            self._note_lost(neighbour, heard.before or now, now, restarted=True)
        if frame.round == rounds.firefly.round:
            self._exchange.merge(neighbour, arrival, values, ttls)
            self._publisher.observe(self._now)
            self._note_sender(heard, frame, notes, now)
            self._brisk.hear(neighbour, brisk, heard.in_order and frame.kind != Kind.PART)
        elif notes and not frame.round:
            neighbour.newcomer = True
        is_onlooker = neighbour.onlooker and frame.round == rounds.firefly.round and heard.in_order
        if heard.restarted or heard.before is None:
            neighbour.met_at = now
        if neighbour.answering and (is_back or heard.restarted or is_onlooker):
            self._brisk.await_share_of(neighbour, now)
        if frame.kind != Kind.PART or fired:
            self._brisk.review(now)
        if fired:
            is_its_round = frame.round == rounds.firefly.round
            self._exchange.flash(now, but=neighbour if is_its_round else None)
        elif frame.settled_for and not self.awaiting_reading:
            self._publisher.take_over(now)
        if frame.kind != Kind.PART:
            self._respond(neighbour, frame, brisk, now)

    def _respond(self, sender: Partner, frame: Frame, brisk: BriskNotes | None, now: float) -> None:
        about = None
        if brisk and brisk.suspect and frame.kind == Kind.REPLY:
            self._pace.hear_testimony(sender, brisk, now)
        elif brisk and brisk.suspect:
            about = self._pace.testify(brisk.suspect, now)
        self._exchange.respond(sender, frame, now, about)
        if self._exchange.is_brisk or about or self._brisk.news.due <= now:
            self._brisk.drive(now)

    def _announce_round(self, now: float) -> None:
        self._start_round()
        self._brisk.review(now)
        self._exchange.flash(now)

    def _note_path(self, neighbour: Partner, arrival: Arrival, in_order: bool) -> None:
        seconds, frame = arrival.round_trip * self._link.settings.tick, arrival.frame
        neighbour.path.note_round_trip(seconds, frame.kind == Kind.REPLY)
        if self._exchange.is_brisk:
            neighbour.path.note_echo(int.from_bytes(frame.echo))
        if in_order:
            neighbour.suspicion = None

    def _give_up_on(self, neighbour: Partner, now: float) -> None:
        neighbour.unanswered, neighbour.suspicion = PATIENCE + 1, None
        neighbour.forget_state()
        self._link.events.append(NeighbourChanged(neighbour.address, answering=False))
        self._note_lost(neighbour, neighbour.heard_at or now, now)

    def _start_round(self) -> None:
        self.awaiting_reading = True
        self._marker.start_round()
        self._has_company = self._publisher.retracting = False
        self.estimator.start_round()
        self._distrust_neighbours()
        for neighbour in self._partners:
            neighbour.in_round = neighbour.has_added = neighbour.torn = False
        self._brisk.enter_round(self._now)
        self._link.events.append(RoundStarted(self.firefly.round))

    def _may_retract_for(self, contribution: Contribution | None) -> bool:
        """Otherwise the change would spoil a result that is on its way, or be overtaken."""
        if self.settled:
            return not self.rounds.snapshot.wanted
        # When a mesh starts, sources often need a moment more than the daemons.
        first_reading = contribution is not None and not self._marker.has_reading
        is_unheard = not (self._has_company or self._link.in_touch)
        return is_unheard or (first_reading and not self.firefly.round)

    def _distrust_neighbours(self) -> None:
        self._publisher.unsettle(self._now)
        for neighbour in self._partners:
            neighbour.forget_state()

    def _note_lost(
        self, neighbour: Partner, since: float, now: float, restarted: bool = False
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
        if not restarted:
            self._brisk.urge(neighbour.address, now, now, is_a_loss=True)
        if torn:
            snapshot.marks |= mark.STRICT
        if matters and snapshot.strict:
            self.rounds.pacer.give_up(due)

    def _has_moved(self, neighbour: Partner) -> bool:
        """The same run of it answers from another address."""
        run = run_of(neighbour.echo)
        return any(each.answering and run_of(each.echo) == run for each in self._partners)

    def _note_sender(self, heard: Admission, frame: Frame, notes: Notes | None, now: float) -> None:
        neighbour = cast(Partner, heard.neighbour)
        self._has_company = True
        if frame.values and self.estimator.divisible:
            needed = (1 << notes.whole) - 1 if notes and heard.in_order else 0
            neighbour.torn = not needed or neighbour.acks & needed != needed
        if not heard.in_order:
            return
        if notes:
            neighbour.onlooker = bool(notes.marks & mark.ONLOOKER)
            neighbour.newcomer = bool(notes.marks & mark.NEWCOMER)
            neighbour.has_added |= not (neighbour.onlooker or notes.waiting == mark.JUST_NOW)
            if neighbour.onlooker and not (neighbour.has_added or self.rounds.onlooker):
                self.rounds.snapshot.marks |= mark.LACKING
            if neighbour.newcomer:
                self.rounds.expect_joiner(now, now)
            # The change is not a lone one. A trip moves flows everywhere, so all should read.
            if self._publisher.retracting and notes.marks & mark.RETRACTING:
                self.rounds.snapshot.want(now, now)
        neighbour.in_round, neighbour.knows_us = True, frame.kind != Kind.WELCOME
        if frame.kind == Kind.BYE:
            if notes and notes.wanted:  # it has not retracted
                self._note_lost(neighbour, now, now)
            neighbour.in_round = False
            # It may be back at once, and then it is better not missed.
            self._brisk.urge(neighbour.address, now + SILENCE_TICKS * self._link.settings.tick, now)
        if frame.kind != Kind.PART:
            neighbour.digest, neighbour.calm = frame.digest, frame.calm
            neighbour.settled_for = frame.settled_for
            tick = self._link.ticks if self._exchange.is_paced(neighbour) else None
            self._exchange.reconciler(neighbour).compare(frame.digest, tick)
            # Calm leaves newcomers out, and one of those may hold the rest of an offer.
            has_newcomers = neighbour.onlooker or self.rounds.snapshot.marks & mark.LACKING
            is_alike = frame.digest == self.estimator.digest()
            if frame.calm > _MENDED_CALM and is_alike and not has_newcomers:
                neighbour.torn = False

    def _notes(self, now: float) -> Notes:
        if self.awaiting_reading and not self.rounds.onlooker:
            self.rounds.snapshot.source_awaited_at = now
        return self.rounds.notes(mark.RETRACTING * self._publisher.retracting, now)
