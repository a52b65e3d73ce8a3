"""The proof that all nodes hold one state, for a brisk round. No part of it rests on waiting.

The lowest id spreads like a sample, and a node's parent is whoever first told it of that id. A
node *answers* once it has read, its neighbours hold its state, and its children have answered.
An answer carries two sums over the subtree, which the root checks:

- Each link adds the far id less the near one. That cancels unless a link leads to a node that
  has not answered, however wide the mesh is and whatever has become of the tree.
- Each node adds the positions that hold its own present offer. If those are all that are
  filled, nothing in the state is of a dead node or of an earlier offer.
"""

from collections.abc import Iterable
from typing import NamedTuple

from protocol.gossip.brisk.notes import CHILD, ID_RANGE, BriskNotes, id_of
from protocol.gossip.partners import Partner
from protocol.link.freshness import run_of


class Answer(NamedTuple):
    digest: bytes
    owned: int
    balance: int


class RollCall:
    """Of one round."""

    def __init__(self, run: int) -> None:
        self.root = self._id = id_of(run)
        self.parent: Partner | None = None
        self.answer: Answer | None = None
        self.has_answered = False  # at some time, so the root may have gone ahead on it

    def hear(self, sender: Partner, notes: BriskNotes) -> None:
        if 0 < notes.root < self.root:
            self.root, self.parent, self.answer = notes.root, sender, None

    def may_answer(self, neighbours: Iterable[Partner]) -> bool:
        """Of neighbours that hold our state."""
        return all(
            each.brisk_notes.root == self.root
            and (each.brisk_notes.owned or not each.brisk_notes.flags & CHILD)
            for each in neighbours
        )

    def give_answer(self, digest: bytes, owned: int, neighbours: Iterable[Partner]) -> Answer:
        # One run may be known under two addresses.
        by_id = {id_of(run_of(each.echo)): each.brisk_notes for each in neighbours}
        children = [each for each in by_id.values() if each.flags & CHILD]
        owned += sum(each.owned - 1 for each in children)
        balance = sum(far - self._id for far in by_id) + sum(each.balance for each in children)
        self.answer, self.has_answered = Answer(digest, owned, balance % ID_RANGE), True
        return self.answer

    def notes_for(self, receiver: Partner, flags: int, digest: bytes) -> BriskNotes:
        if receiver is not self.parent:
            return BriskNotes(flags, self.root)
        if not (self.answer and self.answer.digest == digest):
            return BriskNotes(flags | CHILD, self.root)
        owned = min(self.answer.owned + 1, ID_RANGE - 1)
        return BriskNotes(flags | CHILD, self.root, owned, self.answer.balance)
