"""Whom a node asks between its ticks, and when."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from protocol.gossip.brisk.notes import LOSS, SLOW, SPENT, BriskNotes, id_of
from protocol.gossip.brisk.suspicion import SILENCE_TICKS, WITNESSES, Suspicion
from protocol.gossip.exchange import Exchange
from protocol.gossip.partners import Partner, Partners
from protocol.gossip.rounds import Rounds
from protocol.gossip.snapshot import STEPS_PER_TICK
from protocol.link.frames import Kind
from protocol.link.freshness import run_of
from protocol.link.link import Link
from protocol.link.neighbours import PATIENCE

# The shortest time between two questions: in seconds, and in ticks if those are short.
_FLOOR, _FLOOR_TICKS = 0.05, 0.25


@dataclass(eq=False)
class BriskPace:
    link: Link
    partners: Partners
    exchange: Exchange
    rounds: Rounds
    rng: np.random.Generator
    give_up_on: Callable[[Partner, float], None]

    def __post_init__(self) -> None:
        self.due = math.inf
        self.budget = self.exchange.budget
        self._tick = self.link.settings.tick
        self._floor = min(_FLOOR, _FLOOR_TICKS * self._tick)
        self._last_swap: Partner | None = None
        self._swapped_at = -math.inf

    def drive(self, is_brisk: bool, now: float) -> None:
        """Send what is due, and work out when more may be."""
        self.due = math.inf
        reachable = [x for x in self.partners if x.answering and x.can_be_brisk]
        if is_brisk:
            self._gossip([each for each in reachable if not each.suspicion], now)
        for each in reachable:
            if each.suspicion:
                self._probe(each, each.suspicion, now)

    def suspect(self, neighbour: Partner, now: float, asked_at: float = -math.inf) -> None:
        """It has left a question unanswered, ours or another node's."""
        is_able = neighbour.can_be_brisk and neighbour.answering and self.budget.left(now) > 0
        if is_able and not neighbour.suspicion and neighbour.path.is_quick(self._tick):
            neighbour.suspicion = Suspicion(now, neighbour.heard_at or now, probed_at=asked_at)

    def testify(self, suspect: int, now: float) -> BriskNotes:
        """What we can say of a node that a neighbour misses."""
        known = self._with_id(suspect)
        if not known or known.heard_at is None:
            return BriskNotes(suspect=suspect)
        self.suspect(known, now)
        steps = min((now - known.heard_at) / self._tick, PATIENCE) * STEPS_PER_TICK
        return BriskNotes(suspect=suspect, unheard=int(steps) + 1)

    def hear_testimony(self, witness: Partner, notes: BriskNotes, now: float) -> None:
        suspect = self._with_id(notes.suspect)
        if not (suspect and (suspicion := suspect.suspicion)):
            return
        if notes.unheard:
            heard_at = now - (notes.unheard - 1) * self._tick / STEPS_PER_TICK
            suspicion.alive_at = max(suspicion.alive_at, heard_at)
        if suspicion.is_proven(suspect.path, witness.path, self._tick, self._is_seconded, now):
            self.give_up_on(suspect, now)

    def _gossip(self, neighbours: list[Partner], now: float) -> None:
        """Values go to one neighbour at a time, drawn by lot. A mere word goes to all at once."""
        differing = []
        for each in neighbours:
            path = each.path
            if path.is_open and self._is_due(path.asked_at + self._wait_for(each), now):
                self.suspect(each, now)
                # Otherwise the tick repeats the question, at the pace of the path.
                path.is_open = bool(each.suspicion) or each.unanswered is not None
            if not path.is_open and self.exchange.has_news_for(each):
                if each.digest != self.exchange.estimator.digest():
                    differing.append(each)
                elif self._is_due(path.asked_at + self._floor, now):
                    self._ask(each, now)
        last = self._last_swap
        wait = self._wait_for(last) if last and last.path.is_open else self._floor
        if differing and self._is_due(self._swapped_at + wait, now):
            self._last_swap, self._swapped_at = differing[self.rng.integers(len(differing))], now
            self._ask(self._last_swap, now)

    def _ask(self, neighbour: Partner, now: float) -> None:
        self.exchange.put_question(neighbour, Kind.ASK, now)
        self._is_due(now + self._wait_for(neighbour), now)

    def _probe(self, neighbour: Partner, suspicion: Suspicion, now: float) -> None:
        if self.budget.left(now) <= 0:
            neighbour.suspicion = None
            return
        spread = 0 if self._is_seconded else SILENCE_TICKS * self._tick / PATIENCE
        spacing = max(spread, self._floor, neighbour.path.round_trip)
        if not self._is_due(suspicion.probed_at + spacing, now):
            return
        suspicion.probes, suspicion.probed_at = suspicion.probes + 1, now
        self._is_due(now + spacing, now)
        self.exchange.probe(neighbour, BriskNotes(), now)
        if suspicion.needs_witnesses:
            able = [x for x in self.partners if x.answering and x.can_be_brisk and not x.suspicion]
            about = BriskNotes(suspect=id_of(run_of(neighbour.echo)))
            for index in self.rng.permutation(len(able))[:WITNESSES]:
                self.exchange.probe(able[index], about, now)

    @property
    def _is_seconded(self) -> bool:
        return self.rounds.snapshot.pace & (LOSS | SLOW | SPENT) == LOSS

    def _wait_for(self, neighbour: Partner) -> float:
        """For a reply, before it counts as lost."""
        path = neighbour.path
        return 2 * max(self._floor if path.is_quick(self._tick) else self._tick, path.round_trip)

    def _is_due(self, at: float, now: float) -> bool:
        if at > now:
            self.due = min(self.due, at)
        return at <= now

    def _with_id(self, wanted: int) -> Partner | None:
        return next((x for x in self.partners if x.echo and id_of(run_of(x.echo)) == wanted), None)
