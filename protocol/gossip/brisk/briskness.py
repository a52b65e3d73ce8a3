"""When a round is brisk, when news may begin one, and this node's part in its roll call."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from protocol.gossip.brisk.news import UrgentNews
from protocol.gossip.brisk.notes import BRISK, LOSS, PROVEN, ROUND_FLAGS, SLOW, SPENT, BriskNotes
from protocol.gossip.brisk.pace import BriskPace
from protocol.gossip.brisk.roll_call import RollCall
from protocol.gossip.marker import Marker
from protocol.gossip.partners import Partner
from protocol.gossip.publisher import Publisher
from protocol.gossip.timing import late_after
from protocol.link.link import Link


@dataclass(eq=False)
class Briskness:
    link: Link
    pace: BriskPace
    publisher: Publisher
    start_round: Callable[[float], None]  # after one has been fired here
    marker: Marker

    def __post_init__(self) -> None:
        self.wake_at = math.inf
        self.news = UrgentNews(self.link.settings.tick)
        self.roll_call = RollCall(self.link.run)
        self._exchange, self._rounds = self.pace.exchange, self.pace.rounds
        self._exchange.brisk_notes = self._notes_for
        self._ends_at: float | None = None  # None until the round is brisk
        self._proven_digest = b""

    @property
    def is_possible(self) -> bool:
        """As far as this round shows, in the whole mesh."""
        return bool(self.link.settings.speed_budget) and not self._rounds.snapshot.pace & SLOW

    def enter_round(self, now: float) -> None:
        self.roll_call, self._ends_at, self._proven_digest = RollCall(self.link.run), None, b""
        self._exchange.is_brisk = False
        self._flag_for_news(now)
        self.news.start_round(now)
        for each in self.pace.partners:
            each.path.start_round()
            self._rounds.snapshot.pace |= SLOW * (each.answering and not each.can_be_brisk)
        self.wake_at = now

    def urge(self, cause: Hashable, due: float, now: float, is_a_loss: bool = False) -> bool:
        """Ask for a brisk round. False if that cannot be had."""
        if not (self.is_possible and self.news.note(cause, due, now)):
            return False
        self.news.is_a_loss |= is_a_loss
        self.wake_at = min(self.wake_at, due)
        return True

    def hurry_this_round(self, now: float) -> None:
        """For news that it has just taken in."""
        snapshot = self._rounds.snapshot
        if self.is_possible and not snapshot.pace & BRISK and self.news.is_allowed(now):
            snapshot.pace |= BRISK

    def review_marks(self, now: float) -> None:
        if self.marker.review(self.roll_call.has_answered, now):
            self._rounds.snapshot.want(now, now)
            # A neighbour that has restarted sheds a mark, and should be in the round.
            met_at = max((each.met_at for each in self.pace.partners), default=-math.inf)
            self.urge("marks", max(self._rounds.joined_at(met_at), now), now)

    def tell_of_reading(self, now: float) -> None:
        """Each far end must have it to compare, before the roll call ends."""
        if self.is_possible:
            self.wake_at = now
            self.link.station.swap_soon(self.link.neighbours)
            for each in self.pace.partners:
                each.path.tell_again()

    def await_share_of(self, neighbour: Partner, now: float) -> None:
        """It is back, or looks on. That is no news if it brings nothing, or if we are new."""
        rounds, digest = self._rounds, self._exchange.estimator.digest()
        is_alike = neighbour.digest == digest and not neighbour.onlooker
        if rounds.is_seasoned(now) and not (is_alike or rounds.awaits_first_result):
            self.urge(neighbour.address, max(rounds.joined_at(neighbour.met_at), now), now)

    def hear(self, sender: Partner, notes: BriskNotes | None, is_its_word: bool) -> None:
        """Of a frame in our round. `is_its_word`: it is the latest, and ends a message."""
        self._rounds.snapshot.pace |= SLOW * (not sender.can_be_brisk)
        if sender.has_added and self.news.withdraw(sender.address):
            self._rounds.snapshot.pace |= BRISK
        if notes:
            self._rounds.snapshot.pace |= notes.flags & ROUND_FLAGS
            if is_its_word:
                sender.brisk_notes = notes
                self.roll_call.hear(sender, notes)

    def review(self, now: float) -> None:
        """After anything that may bring the roll call on, and before that is answered."""
        self._exchange.is_brisk = self._is_brisk(now)
        if self._ends_at is not None and not self._exchange.settling.settled_for:
            self._call_roll(now)

    def drive(self, now: float) -> None:
        """Act on news, and send what is due."""
        self.review(now)
        self.wake_at = self._act_on_news(now) if self.news.due <= now else self.news.due
        self.pace.drive(self._exchange.is_brisk, now)
        self.wake_at = min(self.wake_at, self.pace.due)

    def _is_brisk(self, now: float) -> bool:
        snapshot, settings = self._rounds.snapshot, self.link.settings
        if snapshot.pace & (BRISK | SLOW | SPENT) != BRISK or not settings.speed_budget:
            return False
        if self._ends_at is None:
            self._ends_at = now + late_after(settings)
        if now < self._ends_at and self._rounds.pacer.has_result:
            untold = (x for x in self.pace.partners if x.answering and not x.settled_for)
            if not (self._exchange.settling.settled_for and any(untold)):
                self._ends_at = now
        if now < self._ends_at and self.pace.budget.left(now) <= 0:
            snapshot.pace |= SPENT
            return False
        return now < self._ends_at

    def _act_on_news(self, now: float) -> float:
        """Returns when to look again, unless a frame or a tick comes first."""
        rounds = self._rounds
        rounds.snapshot.want(self.news.due, now)
        if rounds.snapshot.pace & (SLOW | SPENT):
            return math.inf
        may_begin_at = rounds.earliest_for_news(now) if self.link.in_touch else math.inf
        if may_begin_at <= now:
            rounds.fire_for_news(now)
            self.start_round(now)
            return self.news.due
        if not rounds.pacer.has_result:  # the pending result is in the way
            self._flag_for_news(now)
            self.review(now)
        return may_begin_at

    def _flag_for_news(self, now: float) -> None:
        if self.news.due <= now:
            self._rounds.snapshot.pace |= BRISK | LOSS * self.news.is_a_loss

    def _call_roll(self, now: float) -> None:
        estimator, roll_call = self._exchange.estimator, self.roll_call
        digest, counted = estimator.digest(), [x for x in self.pace.partners if not x.silent]
        roll_call.answer = None
        if not self.marker.has_offered or any(each.digest != digest for each in counted):
            return
        is_proven = any(each.brisk_notes.flags & PROVEN for each in counted)
        may_answer = self._exchange.is_brisk and roll_call.may_answer(counted)
        if not (is_proven or (may_answer and self._is_ready(now))):
            return
        if not is_proven:
            owned, filled = estimator.ownership()
            answer = roll_call.give_answer(digest, owned, counted)
            # Otherwise a dead node's samples are whole, and a valid part of the snapshot.
            is_vouched_for = answer.owned == filled or not self._rounds.snapshot.strict
            is_proven = not (roll_call.parent or answer.balance) and is_vouched_for
        if is_proven:
            self._proven_digest = digest
            self.publisher.take_proof(now)

    def _is_ready(self, now: float) -> bool:
        """The roll call leaves no time for a twin, a dispute or a mark to turn up later."""
        partners, station = self.pace.partners, self.link.station
        sessions = (each.acquaintance for each in partners if each.answering)
        if not (self.link.in_touch and all(each.heard and each.has_had_it for each in sessions)):
            return False
        # When a mesh starts, other daemons and the source may need a moment more.
        is_unread = not (self.marker.has_reading or self.marker.offered_as_spare)
        if self._rounds.awaits_first_result and (is_unread or any(x.silent for x in partners)):
            return False
        self.review_marks(now)
        return not station.ends.is_in_question(now)

    def _notes_for(self, receiver: Partner) -> BriskNotes | None:
        if not self.link.settings.speed_budget:
            return None
        flags, digest = self._rounds.snapshot.pace, self._exchange.estimator.digest()
        if self._ends_at is None:
            return BriskNotes(flags)
        is_proven = self._exchange.settling.settled_for and digest == self._proven_digest
        if not (is_proven or self._exchange.is_brisk):
            return BriskNotes(flags)
        return self.roll_call.notes_for(receiver, flags | PROVEN * bool(is_proven), digest)
