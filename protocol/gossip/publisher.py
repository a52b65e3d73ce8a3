"""When the gossiped state becomes a result, and for how long that result holds."""

import math
from dataclasses import dataclass, replace
from typing import Any

from protocol.events import Settled
from protocol.gossip.estimators.base import Estimator
from protocol.gossip.exchange import Exchange
from protocol.gossip.partners import Partners
from protocol.gossip.rounds import Rounds
from protocol.gossip.settle import TerminationDetector
from protocol.gossip.snapshot import DISCORD, DOUBTED, LACKING, SHED, UNCHECKED
from protocol.gossip.timing import Timing
from protocol.link.frames import Kind
from protocol.link.link import Link
from protocol.result.uncertainty import NO_DOUBTS, Uncertainty


@dataclass(eq=False)
class Publisher:
    link: Link
    partners: Partners
    estimator: Estimator[Any, Any]
    settling: TerminationDetector
    rounds: Rounds
    exchange: Exchange

    def __post_init__(self) -> None:
        self.result: Settled | None = None
        self.retracting = False  # this node has changed its offer since the last result
        self._own_doubts = NO_DOUBTS
        self._is_doubted = False  # the result, by some node
        self._timing = Timing.of(self.link.settings)
        # Until then, as far as we can tell, every reading in the result was within its deadband.
        self._valid_at = -math.inf

    @property
    def settled(self) -> bool:
        return bool(self.settling.settled_for) and not self.rounds.onlooker

    def is_late(self, now: float) -> bool:
        return self.result is not None and now - self._valid_at > self._timing.late

    def unsettle(self, now: float) -> None:
        self.settling.restart()
        self.rounds.pacer.note_unsettled(now)

    def observe(self, now: float) -> None:
        """After anything that may have changed the state."""
        self.settling.observe(self.estimator.revision)
        if not self.settling.settled_for:
            self.rounds.pacer.note_unsettled(now)

    def review_doubts(self, now: float) -> bool:
        """Puts them on the result. True if ours are too grave for any node to call it healthy."""
        link, station = self.link, self.link.station
        self._own_doubts = station.doubts(link.settings, link.name)
        if station.ends.pairs and not station.twins.spare:
            on_lines = station.ends.doubts(station.ends.view(now), link.settings, link.name, now)
            self._own_doubts = self._own_doubts.plus(on_lines)
        if self.result is None:  # nothing to weigh a dispute against yet
            return bool(self._own_doubts.disputed)
        found = self.result.estimate
        if found.doubts != self._own_doubts:
            found = replace(found, doubts=self._own_doubts)
        # The far end adds about as much again.
        is_grave = self._own_doubts.unbounded or found.is_wider_than(link.settings.max_range / 2)
        self._is_doubted |= is_grave or bool(self.rounds.snapshot.marks & DOUBTED)
        if (doubts := self._doubts()) != self.result.estimate.doubts:
            self.result = replace(self.result, estimate=replace(found, doubts=doubts))
        return is_grave

    def _doubts(self) -> Uncertainty:
        return self._own_doubts._replace(unbounded=True) if self._is_doubted else self._own_doubts

    def take_over(self, now: float) -> None:
        """A neighbour says that it has settled."""
        digest = self.estimator.digest()
        if self._may_settle(now) and self.settling.take_over(digest, self.partners):
            self._publish(now)

    def take_proof(self, now: float) -> None:
        """The roll call has shown that every node holds this state."""
        self.observe(now)
        self.settling.settled_for = 1
        self._publish(now)

    def judge(self, oldest: int, awaiting_reading: bool, now: float) -> None:
        """Once a tick. `oldest` is the age of the stalest value."""
        settling, snapshot, tick = self.settling, self.rounds.snapshot, self._timing.tick
        self.observe(now)
        if awaiting_reading or not self.link.in_touch:
            self.unsettle(now)
            return
        if not (settling.settled_for or self._may_settle(now)):
            settling.wait()
            return
        vouching = oldest if snapshot.strict else None
        if settling.tick(self.estimator.digest(), vouching, self.partners):
            self._publish(now)
        elif self.settled:
            self._valid_at = max(self._valid_at, self._last_known_valid(now))
        elif snapshot.strict and settling.is_blocked(oldest):
            snapshot.want(now - oldest * tick, now)
            self.rounds.pacer.give_up(now)

    def _may_settle(self, now: float) -> bool:
        # Calm reaches only so far, but word of a slow source spreads however wide the mesh is.
        snapshot, timing = self.rounds.snapshot, self._timing
        is_slow = snapshot.source_news_at > snapshot.began + timing.skew
        # With a node silent, the way round a ring is twice as long, and more word may be on it.
        wait = timing.settle * (2 if is_slow and snapshot.marks & UNCHECKED else 1)
        awaited = now - snapshot.source_news_at < wait
        return not (self.settling.settled_for or awaited)

    def _publish(self, now: float) -> None:
        rounds = self.rounds
        since = now - (self.settling.settled_for - 1) * self._timing.tick
        rounds.note_result(since)
        rounds.pacer.published_at = now
        self.retracting = False
        for neighbour in self.partners:
            neighbour.path.is_tried |= neighbour.in_round
            if neighbour.answering and not neighbour.settled_for:
                self.exchange.send(neighbour, Kind.TELL, now)
        if not rounds.onlooker:  # it cannot know whether its own lines are in the result
            snapshot, estimate = rounds.snapshot, self.estimator.estimate()
            if snapshot.marks & LACKING and not estimate.exact:  # too few to show in the count
                estimate = replace(estimate, readings_missing=True)
            self._is_doubted = bool(snapshot.marks & DOUBTED)
            estimate = replace(
                estimate,
                doubts=self._doubts(),
                unchecked=snapshot.marks & UNCHECKED,
                knows_thresholds=not snapshot.marks & DISCORD,
                may_have_shed=bool(snapshot.marks & SHED),
            )
            began = snapshot.began
            readings_from = began - snapshot.lag - self._transit()
            self.result = Settled(estimate, rounds.firefly.round, since, readings_from, began)
            self._valid_at = self._last_known_valid(now)
            self.link.events.append(self.result)

    def _last_known_valid(self, now: float) -> float:
        snapshot, timing = self.rounds.snapshot, self._timing
        pace = max((each.pace for each in self.partners), default=1)
        unchanged_at = min(now - timing.news(pace), snapshot.wanted_since) - timing.poll
        return max(snapshot.began, unchanged_at) - self._transit()

    def _transit(self) -> float:
        round_trips = (each.round_trip for each in self.partners if each.answering)
        return self._timing.transit(max(round_trips, default=0))
