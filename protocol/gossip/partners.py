"""What gossip knows of each neighbour, and whose turn it is."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from protocol.events import Address
from protocol.gossip.reconciler import Reconciler
from protocol.link.neighbours import Neighbour, Neighbours

# A node with more neighbours than this contacts several a tick, so no link waits longer.
LONGEST_WALK = 10


@dataclass(slots=True, eq=False)
class Partner(Neighbour):
    # What it last reported, for the current round.
    digest: bytes = b""
    calm: int = 0
    settled_for: int = 0
    reconciler: Reconciler | None = None
    knows_us: bool = False  # a welcome is sent with no memory of the greeting
    newcomer: bool = False  # its calm says nothing yet
    # These outlast a restart, which is when they are needed.
    in_round: bool = False  # it has been heard in the current round
    has_added: bool = False  # and, in some run, not as an onlooker
    onlooker: bool = False
    torn: bool = False  # some of the values that it sent are still missing here
    notes_run: int | None = None  # its run, if that sends notes

    def forget_state(self) -> None:
        self.digest, self.reconciler = b"", None
        self.calm = self.settled_for = self.acks = 0
        self.newcomer = False


class Partners(Neighbours[Partner]):
    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(Partner)
        self._rng = rng
        self._walk: list[Partner] = []

    def configure(self, addresses: Iterable[Address]) -> None:
        super().configure(addresses)
        self._walk = [each for each in self._walk if each.address in self]

    def next_partners(self) -> list[Partner]:
        """The next stretch of a shuffled walk, which, unlike dice, bounds each link's wait."""
        answering = [each for each in self if each.answering]
        partners: list[Partner] = []
        while len(partners) * LONGEST_WALK < len(answering):
            if not self._walk:
                self._walk = [answering[i] for i in self._rng.permutation(len(answering))]
            candidate = self._walk.pop()
            if candidate.answering and candidate not in partners:
                partners.append(candidate)
        return partners
