"""This node as a station among others: introductions, twins, and the swap of shared lines."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

from protocol.link import piggyback
from protocol.link.ends import LineEnds
from protocol.link.neighbours import Neighbour, Neighbours
from protocol.link.net_power import NetPower
from protocol.link.pairing import flows_part, station_key
from protocol.link.piggyback import DISCLOSES, KNOWS_YOU, SPARE, InnerLine, Introduction, Piggyback
from protocol.metric import Line
from protocol.result.uncertainty import NO_DOUBTS, Uncertainty
from protocol.settings import Settings, Thresholds

_UNFIT, _JUNIOR = 1 << 63, 1 << 62
_RUN_BITS = _JUNIOR - 1
# After this long in charge, a twin is not displaced by one that is merely as good.
_SENIOR_TICKS = 5
# Each telling costs an introduction to every neighbour, and the range covers any flow anyway.
_SPACING_TICKS = 5
_SHARE_OF_LIMIT = 0.05
# In ticks. A little under one, so that a wave which comes early still carries a swap.
_SWAP_SPACING = 0.7


class TwinElection:
    """Which of several daemons of one station counts for it.

    Twins need not know each other. They greet the same neighbours, and those tell each the rank of
    the other. Ranks are in one order for all, so exactly one twin finds none lower than its own.
    """

    def __init__(self, run: int) -> None:
        self.station = 0
        self.fit = False  # its own meters give a whole reading
        self.spare = False
        self.has_twin = False
        self._run = run & _RUN_BITS
        self._ticks_in_charge = 0
        self._ranks: dict[int, list[int]] = {}  # of each station with several runs in earshot

    @property
    def rank(self) -> int:
        is_junior = self._ticks_in_charge < _SENIOR_TICKS
        return _UNFIT * (not self.fit) | _JUNIOR * is_junior | self._run

    @property
    def around(self) -> list[int]:
        """The other stations that we hear twice."""
        return [station for station in self._ranks if station != self.station]

    def tick(self) -> None:
        self._ticks_in_charge = 0 if self.spare else self._ticks_in_charge + 1

    def review(self, neighbours: Neighbours[Neighbour]) -> None:
        """After a neighbour has introduced itself, or may have fallen silent."""
        own = self.rank
        runs, rivals = {self.station: {self._run: own}}, []
        for each in neighbours:
            if (heard := each.acquaintance.heard) and heard.station and each.answering:
                runs.setdefault(heard.station, {})[heard.rank & _RUN_BITS] = heard.rank
                if heard.rival is not None:
                    rivals.append(heard.rival)
        self._ranks = {key: sorted(ranks.values()) for key, ranks in runs.items() if len(ranks) > 1}
        self.has_twin, self.spare = bool(rivals), any(rank < own for rank in rivals)

    def rival_of(self, neighbour: Neighbour) -> int | None:
        if not (self._ranks and (heard := neighbour.acquaintance.heard)):
            return None
        ranks = self._ranks.get(heard.station, [])
        return next((rank for rank in ranks if (rank ^ heard.rank) & _RUN_BITS), None)


class InnerLineReport:
    """What a station tells its neighbours of the lines within it, in case it falls silent."""

    def __init__(self, ends: LineEnds, tick: float) -> None:
        self.are_shared = False
        self.passive: frozenset[str] = frozenset()  # the buses with no load or plant, by the model
        self.balanced = b""  # the keys of those whose meters bear that out
        self._ends, self._spacing = ends, _SPACING_TICKS * tick
        self._told: list[InnerLine] = []
        self._looked_at = -math.inf

    def packed(self, now: float) -> bytes:
        """The same bytes until some flow has moved. Empty if there is nothing to tell."""
        if not (self.are_shared and self._ends.has_buses):
            return b""
        if now - self._looked_at >= self._spacing and not self._ends.has_failed:
            self._looked_at = now
            own = [each.line for each in self._ends.current(now)[0]]
            lines = [line for line in own if line.to_bus]
            buses = self.passive & {bus for x in lines for bus in (x.bus, x.to_bus)}
            balanced = (station_key(bus) for bus in buses if _is_balanced(bus, own))
            self.balanced = piggyback.pack_keys(balanced)
            inner = sorted(
                InnerLine(station_key(x.bus), station_key(x.to_bus), x.flow_mw, x.limit_mw)
                for x in lines
            )
            if len(inner) != len(self._told) or any(map(_has_moved, self._told, inner)):
                self._told = inner
        fits = len(self._told) <= piggyback.MAX_INNER_LINES
        return piggyback.pack_inner(self._told) if fits else b""


def _is_balanced(bus: str, lines: list[Line]) -> bool:
    leaving = [x for x in lines if x.bus == bus] + [x.turned() for x in lines if x.to_bus == bus]
    sent, taken = (sum(max(sign * x.flow_mw, 0) for x in leaving) for sign in (1, -1))
    limit = min(x.limit_mw for x in leaving)
    return not flows_part(Line("", sent, limit), Line("", -taken, limit))


def _has_moved(told: InnerLine, now: InnerLine) -> bool:
    moved = max(abs(told.flow_mw - now.flow_mw), abs(told.limit_mw - now.limit_mw))
    return told[:2] != now[:2] or moved > _SHARE_OF_LIMIT * now.limit_mw


class LocalStation:
    def __init__(self, run: int, tick: float) -> None:
        self.ends = LineEnds(tick)
        self.inner = InnerLineReport(self.ends, tick)
        self.twins = TwinElection(run)
        self.power = NetPower(self.ends, tick)
        self.thresholds, self.is_alarmed = Thresholds(), False
        self.keeps_journal = False
        self._neighbours: Iterable[Neighbour] = ()
        self._tick = tick
        self._expected: set[int] = set()  # by the neighbours that answer

    def review(self, neighbours: Neighbours[Neighbour]) -> None:
        self.twins.review(neighbours)
        heard = [x.acquaintance.heard for x in neighbours if x.acquaintance.heard and x.answering]
        self._expected = {each.expected_nodes for each in heard}
        self._neighbours = neighbours
        if lines := max((each.your_lines for each in heard), default=0):
            self.ends.lines_by_others = lines

    @property
    def their_thresholds(self) -> set[Thresholds | None]:
        """Of the neighbours that answer now: one may be back in a wave before the next review."""
        heard = (each.acquaintance.heard for each in self._neighbours if each.answering)
        return {each.thresholds for each in heard if each}

    def differing_thresholds(self) -> Thresholds | None:
        """The strictest of ours and the neighbours', unless they are all the same."""
        others = self.their_thresholds - {self.thresholds, None}
        return reduce(Thresholds.stricter, others, self.thresholds) if others else None

    def doubts(self, settings: Settings, name: str) -> Uncertainty:
        """Those that are not about lines. `name` is empty unless we disclose it."""
        expected = self._expected | {settings.expected_nodes}
        if len(expected) == 1 and not self.twins.has_twin:
            return NO_DOUBTS
        differing = (min(expected), max(expected)) if len(expected) > 1 else None
        return Uncertainty(twins=(name,) * self.twins.has_twin, expected=differing)

    def asides_for(
        self, neighbour: Neighbour, expected_nodes: int, discloses: bool, now: float
    ) -> list[tuple[Any, bytes]]:
        """What its next frame should carry, and then less, in case that does not fit."""
        known, twins = neighbour.acquaintance, self.twins
        shared = self.ends.shared_with.get(known.heard.station) if known.heard else None
        flags = DISCLOSES * discloses | SPARE * twins.spare | KNOWS_YOU * bool(known.heard)
        flags |= piggyback.KEEPS_JOURNAL * self.keeps_journal
        introduction: tuple[Any, ...] = (
            twins.station,
            flags | piggyback.RUNS_ERRANDS | piggyback.HAS_BUSES * self.ends.has_buses,
            expected_nodes,
            self.ends.lines_read,
            shared[0].far_end.their_lines if shared else 0,
            twins.rank,
            twins.rival_of(neighbour),
        )
        inner = self.inner.packed(now) if shared else b""
        introduction += (inner, self.thresholds, self.inner.balanced if inner else b"")
        if introduction != known.told:
            known.tell_again(introduction)
        owed = None if known.has_had_it else introduction
        asides: list[tuple[Any, bytes]] = [(owed, b"")] if owed else []
        is_due = owed or now - known.swapped_at >= _SWAP_SPACING * self._tick
        if shared and is_due and neighbour.answering:
            swap = piggyback.pack_swap(self.ends.swap_for(shared[0].station, now))
            asides.insert(0, (owed, swap))
        return asides

    def swap_soon(self, neighbours: Neighbours[Neighbour]) -> None:
        for each in neighbours:
            each.acquaintance.swapped_at = -math.inf

    def note_sent(
        self, neighbour: Neighbour, aside: tuple[Any, bytes] | None, nonce: int, now: float
    ) -> None:
        known = neighbour.acquaintance
        if not (aside and aside[0]):
            known.told_from = None
        elif known.told_from is None:
            known.told_from = nonce
        if aside and aside[1]:
            known.swapped_at = now

    def hear(
        self,
        sender: Neighbour,
        aside: Piggyback,
        neighbours: Neighbours[Neighbour],
        transit: float,
        now: float,
    ) -> None:
        known, introduction = sender.acquaintance, aside.introduction
        if introduction:
            self._note_introduction(sender, introduction)
            self.review(neighbours)
        if aside.swap and known.heard and not known.heard.flags & SPARE:
            self.ends.hear(sender, known.heard.station, aside.swap, transit, now)

    def _note_introduction(self, sender: Neighbour, introduction: Introduction) -> None:
        known = sender.acquaintance
        known.heard = introduction
        if known.has_had_it and not introduction.flags & KNOWS_YOU:  # it has forgotten us
            known.tell_again(known.told)
