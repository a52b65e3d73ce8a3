"""What is known of the present round's readings, and the notes in which frames pass that on."""

import math
import zlib
from typing import Any, NamedTuple

from protocol.errors import BadFrame, Drop
from protocol.gossip.timing import Timing
from protocol.link.frames import ACK_BYTES

JUST_NOW = 1  # of a time that counts from 1
STEPS_PER_TICK = 16
MAX_STEPS = (1 << 32) - 1

# Marks on a round. They spread with its values, and stay until it ends.
STRICT = 1  # a dead node's samples could be doubled or incomplete, so all owners must vouch
NOTELESS = 2  # some node sends no notes
LACKING = 4  # a running node is left out
DOUBTED = 64  # some node has a dispute that matters, or twins have changed places
DISCORD = 128  # two neighbours have other thresholds, or one does not tell its own
SHED = 256  # some station's own transfer has fallen, or it cannot tell
# One of these stands for each silent neighbour, and for each line that two meters do not confirm.
_FIRST_UNCHECKED, _UNCHECKED_MARKS = 512, 23
UNCHECKED = (_FIRST_UNCHECKED << _UNCHECKED_MARKS) - _FIRST_UNCHECKED
ROUND_MARKS = STRICT | NOTELESS | LACKING | DOUBTED | DISCORD | SHED | UNCHECKED
# Marks on the sender.
ONLOOKER = 8  # it adds nothing to this round
NEWCOMER = 16  # it has only just started, so its calm says nothing yet
RETRACTING = 32  # it has changed its offer since the last result


def unchecked_mark(what: object) -> int:
    return _FIRST_UNCHECKED << zlib.crc32(repr(what).encode()) % _UNCHECKED_MARKS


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


class Snapshot:
    """Times are on the local clock.

    A time that is merged by taking the earliest is not corrected for transit, or two nodes
    would push each other back for ever. `Timing.transit` allows for that once, at the end.
    """

    def __init__(self, timing: Timing, began: float, marks: int = 0) -> None:
        self.began = began
        self.marks = marks
        self.pace = 0  # the flags of brisk gossip
        self.lag = 0.0
        self.wanted_since = math.inf
        self.wanted_from = math.inf  # when this node may act on the wish, and pass it on
        self.source_awaited_at = -math.inf
        self._slow_source_heard_at = -math.inf
        self._began_at_entry = began
        self._skew = timing.skew
        self._step = timing.tick / STEPS_PER_TICK

    @property
    def strict(self) -> bool:
        return bool(self.marks & STRICT)

    @property
    def wanted(self) -> bool:
        """Some node has news that only a new round will bring in."""
        return self.wanted_since < math.inf

    @property
    def source_news_at(self) -> float:
        """When we last learned that some node was still waiting for its reading."""
        return max(self.source_awaited_at, self._slow_source_heard_at)

    def want(self, since: float, due: float) -> None:
        self.wanted_since = min(self.wanted_since, since)
        self.wanted_from = min(self.wanted_from, due)

    def note_reading(self, taken_at: float) -> None:
        # In whole steps, so that a trip over the wire does not round it up again.
        self.lag = max(self.lag, math.ceil((self.began - taken_at) / self._step) * self._step)

    def merge_start(self, began: float, marks: int) -> None:
        self.marks |= marks
        # Two parts of the mesh began this round apart, so a node may have run once in each.
        if abs(began - self._began_at_entry) > self._skew:
            self.marks |= STRICT
        self.began = min(self.began, began)

    def merge(self, notes: Notes, now: float, round_trip: float) -> None:
        self.lag = max(self.lag, notes.lag * self._step)
        if notes.wanted:
            self.want(now - (notes.wanted - 1) * self._step, now)
        if notes.waiting:
            ago = (notes.waiting + round_trip * STEPS_PER_TICK) * self._step
            # Word from afar is old when it comes, and the reading will be just as slow to follow.
            # It must be newer by a tick, since drifting clocks make the same word creep forward.
            known = self.source_awaited_at + STEPS_PER_TICK * self._step
            if now - ago > max(known, self.began + self._skew):
                self._slow_source_heard_at = now
            self.source_awaited_at = max(self.source_awaited_at, now - ago)

    def notes(self, own_marks: int, step: int, now: float) -> Notes:
        def since(moment: float) -> int:
            return min(int((now - moment) / self._step) + 1, MAX_STEPS)

        return Notes(
            marks=self.marks | own_marks,
            step=step,
            age=since(self.began) - 1,
            lag=min(round(self.lag / self._step), MAX_STEPS),
            wanted=since(self.wanted_since) if now >= self.wanted_from else 0,
            waiting=since(self.source_awaited_at) if self.source_awaited_at > -math.inf else 0,
            whole=0,
        )
