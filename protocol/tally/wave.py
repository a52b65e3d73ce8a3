"""One node's part in one wave."""

from dataclasses import dataclass, field

from protocol.tally.contacts import Peer
from protocol.tally.messages import WaveId
from protocol.tally.totals import TORN, Totals

# A tree of this height is quick enough wherever its root is.
_SHALLOW = 7


@dataclass(slots=True, eq=False)
class Wave:
    id: WaveId
    began: float  # at the starter, no later than it truly did
    parent: Peer | None  # None at the starter
    totals: Totals  # so far
    waiting: list[Peer] = field(default_factory=list)
    # By run, not address: a child that is reached by two addresses still counts once.
    children: dict[int, Peer] = field(default_factory=dict)
    done: bool = False
    is_outdated: bool = False  # here or below, so another is wanted
    heights: dict[Peer, int | None] = field(default_factory=dict)  # of the children
    successor: Peer | None = None  # at the starter
    is_heir: bool = False

    @property
    def height(self) -> int | None:
        known = [each for each in self.heights.values() if each is not None]
        return max(known, default=-1) + 1 if len(known) == len(self.heights) else None

    def more_central_child(self) -> Peer | None:
        """The one from which the farthest node would be nearer, on this tree."""
        if (self.height or 0) <= _SHALLOW:
            return None
        tallest, *others = sorted(self.heights, key=lambda peer: -(self.heights[peer] or 0))
        rival = (self.heights[others[0]] or 0) if others else -1
        return tallest if (self.heights[tallest] or 0) >= rival + 2 else None

    def add_child(self, peer: Peer, run: int, subtree: Totals, height: int | None = None) -> None:
        self.waiting.remove(peer)
        if run not in self.children:
            self.children[run], self.heights[peer] = peer, height
            self.totals = self.totals.plus(subtree)

    def go_on_without(self, peer: Peer) -> None:
        """It may have taken a whole subtree with it."""
        if peer in self.waiting:
            self.waiting.remove(peer)
            self.totals = self.totals.plus(TORN)
