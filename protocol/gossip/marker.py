"""The marks that this node puts on a round. Only a new round sheds one."""

from dataclasses import dataclass

from protocol.gossip import snapshot as mark
from protocol.gossip.brisk.notes import ALARMED
from protocol.gossip.publisher import Publisher
from protocol.link.link import Link
from protocol.settings import Thresholds


@dataclass(eq=False)
class Marker:
    link: Link
    publisher: Publisher

    def __post_init__(self) -> None:
        self.start_round()

    def start_round(self) -> None:
        self.has_offered = self.has_reading = self.offered_as_spare = self._has_doubted = False
        self._own_marks = 0
        self._thresholds: Thresholds | None = None

    def review(self, has_answered: bool, now: float) -> bool:
        """True if a new round is needed. `has_answered`: the result may be out already."""
        return self._review_doubts(has_answered, now) | self._mark_for_alarm(now)

    def _review_doubts(self, has_answered: bool, now: float) -> bool:
        """Gossip cannot carry a range, so the whole round is doubted."""
        rounds, is_spare = self.publisher.rounds, self.link.station.twins.spare
        has_changed_places = self.has_offered and is_spare != self.offered_as_spare
        doubts = self.publisher.review_doubts(now) or (has_changed_places and not rounds.onlooker)
        # Settled neighbours pass no marks on, unless a round is wanted.
        is_too_late = self.publisher.settled or has_answered
        is_outdated = doubts != self._has_doubted and (is_too_late or not doubts)
        if doubts:
            rounds.snapshot.marks |= mark.DOUBTED
            self._has_doubted = True
        return has_changed_places or is_outdated

    def _mark_for_alarm(self, now: float) -> bool:
        """A round that these hold an alarm up in is replaced once their cause has gone."""
        station, snapshot = self.link.station, self.publisher.rounds.snapshot
        partners = self.publisher.partners
        silent = [x.address for x in partners if x.configured and x.silent]
        marks = mark.DISCORD * bool(station.differing_thresholds())
        for each in (*silent, *station.ends.unconfirmed(now)):
            marks |= mark.unchecked_mark(each)
        thresholds = self._thresholds = self._thresholds or station.thresholds
        view = station.ends.view(now)
        has_shed = station.power.has_shed(
            view.lines if view else None, thresholds.blackout_fall, now
        )
        snapshot.pace |= ALARMED * (station.is_alarmed or has_shed)
        # A line's mark also keeps a fall from being called a blackout.
        is_shed = station.ends.pairs and snapshot.marks & (mark.SHED | mark.DISCORD) == mark.SHED
        is_held = bool((snapshot.pace & ALARMED or is_shed) and self._own_marks & ~marks)
        self._own_marks |= marks
        marks |= mark.SHED * (has_shed or (self.has_reading and view is None))
        heard = (x.acquaintance for x in partners if x.answering and x.in_round)
        if any(x.heard.thresholds is None if x.heard else x.has_had_it for x in heard):
            marks |= mark.DISCORD | mark.SHED  # an earlier release, which sets none of these
        snapshot.marks |= marks
        return is_held or thresholds != station.thresholds
