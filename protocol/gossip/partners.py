"""What gossip knows of each neighbour, and whose turn it is."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from protocol.events import Address
from protocol.gossip.brisk.notes import BriskNotes
from protocol.gossip.brisk.path import Path
from protocol.gossip.brisk.suspicion import Suspicion
from protocol.gossip.estimators.base import Estimator
from protocol.link.neighbours import Neighbour, Neighbours

# Datagrams of values in one message; more would overrun a default receive buffer.
MAX_BURST = 80
# Messages after which two unchanged, unequal digests mean that our record is wrong.
_STALEMATE = 4
# A node with more neighbours than this contacts several a tick, so no link waits longer.
LONGEST_WALK = 10
_NO_NOTES = BriskNotes()


class Reconciler:
    """What one neighbour holds, as far as we know, and so what it still has to be sent."""

    def __init__(self, estimator: Estimator[Any, Any]) -> None:
        self._estimator = estimator
        self._view = estimator.blank_view()
        self._in_flight: dict[int, bytes] = {}
        self._sent_at = 0.0
        self.was_cut_short = False  # the last burst
        self._next_piece = 0
        self._digests = (b"", b"")
        self._unchanged = 0
        self._counted_in: int | None = None
        self._view_digest = b""  # while the view is known to be a copy of our own content

    def owed(self, sent_before: float, most: int = MAX_BURST) -> list[bytes]:
        """The next burst. None follows an unacknowledged one that may still be on its way."""
        if self._in_flight and self._sent_at > sent_before:
            return []
        self._in_flight.clear()
        if self._view_digest and self._view_digest == self._estimator.digest():
            return []
        pieces = self._estimator.differences(self._view)
        self.was_cut_short = len(pieces) > most
        if not self.was_cut_short:
            return pieces
        start = self._next_piece % len(pieces)
        self._next_piece += most
        return (pieces[start:] + pieces[:start])[:most]

    @property
    def is_behind(self) -> bool:
        """It lacks something, or has not acknowledged it."""
        return bool(self._in_flight or self._estimator.differences(self._view))

    def note_sent(self, nonce: int, piece: bytes, now: float) -> None:
        self._in_flight[nonce] = piece
        self._sent_at = now

    def note_acks(self, echo: int, acks: int) -> bool:
        """Bit i of `acks` says that nonce `echo - i` arrived. Earlier ones without it are lost.

        True if the echo is of a burst's last datagram.
        """
        ends_burst = echo == max(self._in_flight, default=None)
        for nonce in [nonce for nonce in self._in_flight if nonce <= echo]:
            piece = self._in_flight.pop(nonce)
            if acks >> (echo - nonce) & 1:
                self._view_digest = b""
                self._estimator.delivered(piece, self._view)
        return ends_burst

    def merge(self, values: Any, transit: int) -> None:
        self._view_digest = b""
        self._estimator.merge(values, self._view, transit)

    def compare(self, theirs: bytes, tick: int | None = None) -> None:
        """With a `tick`, one message in each counts towards a stalemate, unless we are sending."""
        digests = (self._estimator.digest(), theirs)
        counts = tick is None or not (tick == self._counted_in or self._in_flight)
        self._unchanged = self._unchanged + counts if digests == self._digests else 0
        self._digests, self._counted_in = digests, tick
        if digests[0] == theirs:
            if self._view_digest != theirs:
                self._view, self._view_digest = self._estimator.matching_view(), theirs
            self._in_flight.clear()
        elif self._unchanged >= _STALEMATE:
            self._view, self._view_digest, self._unchanged = self._estimator.blank_view(), b"", 0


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
    can_be_brisk: bool = False
    met_at: float = -math.inf  # when we first heard this run of it
    brisk_notes: BriskNotes = _NO_NOTES  # what it last reported, for the current round
    path: Path = field(default_factory=Path)
    suspicion: Suspicion | None = None

    def forget_state(self) -> None:
        self.digest, self.reconciler = b"", None
        self.calm = self.settled_for = self.acks = 0
        self.newcomer, self.brisk_notes = False, _NO_NOTES
        self.path.tell_again()


class Partners(Neighbours[Partner]):
    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(Partner)
        self._rng = rng
        self._walk: list[Partner] = []

    def configure(self, addresses: Iterable[Address]) -> None:
        super().configure(addresses)
        self._walk = [each for each in self._walk if each.address in self]

    def next_partners(self, quiet_since: float = -math.inf) -> list[Partner]:
        """The next stretch of a shuffled walk, which, unlike dice, bounds each link's wait.

        Of those that have been unheard since that time, the quietest goes first: it may be down.
        """
        answering = [each for each in self if each.answering]
        idle = (x for x in answering if x.can_be_brisk and x.unanswered is None)
        quiet = [each for each in idle if (each.heard_at or 0) < quiet_since]
        partners = [min(quiet, key=lambda each: each.heard_at or 0)] if quiet else []
        while len(partners) * LONGEST_WALK < len(answering):
            if not self._walk:
                self._walk = [answering[i] for i in self._rng.permutation(len(answering))]
            candidate = self._walk.pop()
            if candidate.answering and candidate not in partners:
                partners.append(candidate)
        return partners
