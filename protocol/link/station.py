"""This node as a station among others: introductions, twins, and the swap of shared lines."""

import math
from typing import Any

from protocol.doubts import NO_DOUBTS, Doubts
from protocol.link.asides import (
    DISCLOSES,
    HAS_BUSES,
    KNOWS_YOU,
    RUNS_ERRANDS,
    SPARE,
    Aside,
    Introduction,
    pack_swap,
)
from protocol.link.ends import Ends
from protocol.link.inner_lines import InnerLines
from protocol.link.neighbours import Neighbour, Neighbours
from protocol.link.twins import Twins
from protocol.settings import Settings

# In ticks. A little under one, so that a wave which comes early still carries a swap.
_SWAP_SPACING = 0.7


class Station:
    def __init__(self, run: int, tick: float) -> None:
        self.ends = Ends(tick)
        self.inner = InnerLines(self.ends, tick)
        self.twins = Twins(run)
        self._tick = tick
        self._expected: set[int] = set()  # by the neighbours that answer

    def review(self, neighbours: Neighbours[Neighbour]) -> None:
        self.twins.review(neighbours)
        heard = [x.acquaintance.heard for x in neighbours if x.acquaintance.heard and x.answering]
        self._expected = {each.expected_nodes for each in heard}
        if lines := max((each.your_lines for each in heard), default=0):
            self.ends.lines_by_others = lines

    def doubts(self, settings: Settings, name: str) -> Doubts:
        """Those that are not about lines. `name` is empty unless we disclose it."""
        expected = self._expected | {settings.expected_nodes}
        if len(expected) == 1 and not self.twins.has_twin:
            return NO_DOUBTS
        return Doubts(
            twins=(name,) * self.twins.has_twin,
            expected=(min(expected), max(expected)) if len(expected) > 1 else None,
        )

    def asides_for(
        self, neighbour: Neighbour, expected_nodes: int, discloses: bool, now: float
    ) -> list[tuple[Any, bytes]]:
        """What its next frame should carry, and then less, in case that does not fit."""
        known, twins = neighbour.acquaintance, self.twins
        shared = self.ends.shared_with.get(known.heard.station) if known.heard else None
        flags = DISCLOSES * discloses | SPARE * twins.spare | KNOWS_YOU * bool(known.heard)
        introduction: tuple[Any, ...] = (
            twins.station,
            flags | RUNS_ERRANDS | HAS_BUSES * self.ends.has_buses,
            expected_nodes,
            self.ends.lines_read,
            shared[0].far_end.their_lines if shared else 0,
            twins.rank,
            twins.rival_of(neighbour),
        )
        if shared and (inner := self.inner.packed(now)):
            introduction += (inner,)
        if introduction != known.told:
            known.tell_again(introduction)
        owed = None if known.has_had_it else introduction
        asides: list[tuple[Any, bytes]] = [(owed, b"")] if owed else []
        is_due = owed or now - known.swapped_at >= _SWAP_SPACING * self._tick
        if shared and is_due and neighbour.answering:
            asides.insert(0, (owed, pack_swap(self.ends.swap_for(shared[0].station, now))))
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
        aside: Aside,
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
