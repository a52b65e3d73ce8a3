"""What a node that can be brisk appends to its notes. Earlier releases ignore it."""

from typing import Any, NamedTuple

from protocol.errors import Drop
from protocol.link.fields import require

ID_RANGE = 1 << 32

# Flags on a round. They spread with its values, and stay until it ends.
BRISK = 1
SLOW = 2  # some node cannot be brisk: it is of an earlier release, or has no budget
SPENT = 4  # some node has run out of its budget
LOSS = 8  # it was made brisk since a node was lost
ALARMED = 16  # some node's alarm stands, or its power has fallen
ROUND_FLAGS = BRISK | SLOW | SPENT | LOSS | ALARMED
# Flags on the sender.
CHILD = 32  # in the roll call, the receiver is its parent
PROVEN = 64  # it has settled by the roll call


class BriskNotes(NamedTuple):
    flags: int = 0
    root: int = 0  # of the roll call; 0 if it has not begun
    owned: int = 0  # the positions that its subtree has filled, from 1; 0 until it has answered
    balance: int = 0  # of its subtree's links
    suspect: int = 0  # the id of a node that is asked about, or answered for
    unheard: int = 0  # in an answer: sixteenths of a tick since that node was heard, from 1

    def packed(self) -> tuple[int, ...]:
        return self[: 1 + max((i for i, value in enumerate(self) if value), default=0)]


def id_of(run: int) -> int:
    return run % (ID_RANGE - 1) + 1


def parse_brisk_notes(after_notes: tuple[Any, ...]) -> BriskNotes | None:
    """None if the sender has appended nothing, or something else."""
    fields = after_notes[: len(BriskNotes._fields)]
    if set(map(type, fields)) != {int}:
        return None
    require(min(fields) >= 0 and max(fields) < ID_RANGE, Drop.MALFORMED, "notes")
    return BriskNotes(*fields)
