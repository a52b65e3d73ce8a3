"""Deciding that the state has stopped changing, here and everywhere else.

A node's *calm* is the ticks since its state changed, but never more than a neighbour's calm
plus HOP_CREDIT, and zero while a neighbour holds anything else. A calm of c therefore proves
that every node within c / HOP_CREDIT hops has held this very state. Loss and silence stop it
from growing; they cannot raise it.
"""

from collections.abc import Iterable

from protocol.gossip.partners import Partner
from protocol.link.neighbours import PATIENCE
from protocol.settings import Settings

# About the ticks that news needs per hop, so that calm grows with the clock on a sound mesh.
HOP_CREDIT = 3
# Every owner must have vouched for its values this long after the last change.
_VOUCHING_MARGIN = 6
# Expiries closer together than this belong to one episode.
_EXPIRY_GAP = 20


class TerminationDetector:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._revision = -1
        self._quiet = 0
        self.settled_for = 0
        self.unsettled_for = 0

    def restart(self) -> None:
        self._quiet = self.settled_for = 0

    def observe(self, revision: int) -> None:
        if revision != self._revision:
            self._revision = revision
            self.restart()

    def calm(self, digest: bytes, neighbours: Iterable[Partner]) -> int:
        return _capped(self._quiet, digest, neighbours)

    def relayed_calm(self, digest: bytes, neighbours: Iterable[Partner]) -> int:
        """For a node that adds nothing, and so has no need to prove anything about itself."""
        return _capped(self._settings.settle + self._settings.ttl, digest, neighbours)

    def wait(self) -> None:
        """Count one quiet tick in which settling is ruled out."""
        self._quiet += 1

    def tick(self, digest: bytes, oldest: int | None, neighbours: Iterable[Partner]) -> bool:
        """Count one quiet tick. True if the state has just become settled.

        `oldest` is the age of the stalest value, or None if its owner need not be alive.
        """
        self._quiet += 1
        if self.settled_for:
            self.settled_for += 1
            return False
        # The values of an owner that died before the last change age as fast as calm grows,
        # so a crashed node is never mixed with its successor or with a retraction.
        vouched_at = 0 if oldest is None else oldest + _VOUCHING_MARGIN
        if self.calm(digest, neighbours) >= max(self._settings.settle, vouched_at):
            self.settled_for = 1
            return True
        return self.take_over(digest, neighbours)

    def take_over(self, digest: bytes, neighbours: Iterable[Partner]) -> bool:
        """The proof is about the state, not the node, so a neighbour's proof is ours too."""
        if self.settled_for or not self.calm(digest, neighbours):
            return False
        agreeing = (each for each in neighbours if each.answering and each.digest == digest)
        self.settled_for = max((each.settled_for for each in agreeing), default=0)
        return self.settled_for > 0

    def is_blocked(self, oldest: int) -> bool:
        """TTLs have had time to spread, and still a value is staler than a live owner's can be."""
        settle = self._settings.settle
        return not self.settled_for and self._quiet >= settle and oldest > 1.5 * settle + PATIENCE

    def count_wait(self, ticks: int) -> None:
        self.unsettled_for = 0 if self.settled_for else self.unsettled_for + ticks

    @property
    def overdue(self) -> bool:
        """True once nothing has settled for longer than a crash or a new round explains."""
        settings = self._settings
        after_crash = settings.ttl + 4 * settings.settle
        return self.unsettled_for > min(after_crash, 2 * settings.round / settings.tick)


def _capped(calm: int, digest: bytes, neighbours: Iterable[Partner]) -> int:
    for neighbour in neighbours:
        if not (neighbour.newcomer or neighbour.silent):
            if neighbour.digest != digest:
                return 0
            calm = min(calm, neighbour.calm + HOP_CREDIT)
    return calm


class ExpiryWatch:
    """Tells a short TTL from a crash: a dead node's values run out once, live ones keep on."""

    def __init__(self, lifetime: int) -> None:
        self._explained_by_crash = lifetime + 2 * _EXPIRY_GAP
        self._episode = 0
        self._since_expiry = _EXPIRY_GAP

    def tick(self, expired: bool) -> None:
        self._since_expiry = 0 if expired else self._since_expiry + 1
        self._episode = self._episode + 1 if self._since_expiry < _EXPIRY_GAP else 0

    @property
    def ttl_too_short(self) -> bool:
        return self._episode > self._explained_by_crash + _EXPIRY_GAP
