"""What a frame says about its round as a whole. It is appended, so older nodes ignore it."""

from typing import Any, NamedTuple

from protocol.errors import BadFrame, Drop
from protocol.link.frames import ACK_BYTES

STEPS_PER_TICK = 16
MAX_STEPS = (1 << 32) - 1

# Marks on a round. They spread with its values, and stay until it ends.
STRICT = 1  # a dead node's samples could be doubled or incomplete, so all owners must vouch
NOTELESS = 2  # some node sends no notes
LACKING = 4  # a running node is left out
DOUBTED = 64  # some node has a dispute that matters, or twins have changed places
ROUND_MARKS = STRICT | NOTELESS | LACKING | DOUBTED
# Marks on the sender.
ONLOOKER = 8  # it adds nothing to this round
NEWCOMER = 16  # it has only just started, so its calm says nothing yet
RETRACTING = 32  # it has changed its offer since the last result


class Notes(NamedTuple):
    """Times are in sixteenths of a tick. `wanted` and `waiting` count from 1; 0 means never."""

    marks: int
    step: int  # the periods that the firefly has counted
    age: int  # since the round began
    lag: int  # by which the oldest reading is older than the round
    wanted: int  # since the first wish for a new round
    waiting: int  # since some node was last seen waiting for its source
    whole: int  # if this frame completes a copy of a sound state, the frames that it took


def parse_notes(appended: Any, round_number: int) -> Notes | None:
    """None if the sender has appended nothing, or something else."""
    if type(appended) is not tuple:
        return None
    fields = appended[: len(Notes._fields)]
    if len(fields) < len(Notes._fields) or set(map(type, fields)) != {int}:
        return None
    notes = Notes._make(fields)
    if not 0 <= notes.step <= round_number:
        raise BadFrame(Drop.BAD_ROUND)
    if min(notes) < 0 or max(notes.marks, *notes[2:]) > MAX_STEPS or notes.whole > 8 * ACK_BYTES:
        raise BadFrame(Drop.MALFORMED, "notes")
    return notes
