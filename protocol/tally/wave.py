"""One node's part in one wave."""

from dataclasses import dataclass, field

from protocol.tally.messages import WaveId
from protocol.tally.peer import Peer
from protocol.tally.totals import TORN, Totals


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

    def add_child(self, peer: Peer, run: int, subtree: Totals) -> None:
        self.waiting.remove(peer)
        if run not in self.children:
            self.children[run] = peer
            self.totals = self.totals.plus(subtree)

    def go_on_without(self, peer: Peer) -> None:
        """It may have taken a whole subtree with it."""
        if peer in self.waiting:
            self.waiting.remove(peer)
            self.totals = self.totals.plus(TORN)
