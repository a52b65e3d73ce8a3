"""One line that a neighbour meters too: its word on it, and whether the two ends agree."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from protocol.link.asides import SPARE
from protocol.link.neighbours import Acquaintance, Neighbour
from protocol.metric import Line
from protocol.pairing import FarEnd, flows_part, limits_part

# In seconds, since they answer to how far apart stations read their meters.
DISPUTE_SECONDS = 10.0
_MENDING_SECONDS = 5.0
# The far end must have had its say this far into the wait, or it may only be slow to tell.
_HEARD_AFTER = 0.7


class Word(NamedTuple):
    """What the far end last said."""

    line: Line | None  # as its meter shows it
    taken_at: float
    disputed: bool
    heard_at: float
    neighbour: Neighbour
    run: Acquaintance

    @property
    def stands(self) -> bool:
        """Its sender is still running, and still speaks for the station."""
        heard = self.run.heard
        is_in_charge = heard is not None and not heard.flags & SPARE
        return is_in_charge and self.neighbour.answering and self.neighbour.acquaintance is self.run


@dataclass(slots=True, eq=False)
class Pair:
    far_end: FarEnd
    station: int
    key: int
    word: Word | None = None
    unknown_there: bool = False  # the far end tells of other lines, and not of this one
    # It stays while the ends cannot be compared: losing one does not prove the other right.
    disputed: bool = False
    parted: tuple[Line, Line] | None = None  # our end and theirs, when they last differed
    # Since when the far end knows of the dispute. A restart makes it forget.
    shared_since: float = -math.inf
    _shared_with: Acquaintance | None = None
    _parted_since: float | None = None
    _agreed_since: float | None = None

    def compare(self, own: Line | None, word: Word | None, patience: float, now: float) -> None:
        if own is None or word is None or word.line is None:
            self.disputed |= word is not None and word.disputed
            self._agreed_since = None
        elif flows_part(own, word.line) or limits_part(own, word.line):
            self.parted, self._agreed_since = (own, word.line), None
            since = self._parted_since = now if self._parted_since is None else self._parted_since
            has_lasted = now - since >= patience and word.heard_at - since > _HEARD_AFTER * patience
            self.disputed |= has_lasted or word.disputed
        else:
            since = self._agreed_since = now if self._agreed_since is None else self._agreed_since
            self._parted_since = None
            if not self.disputed or now - since >= _MENDING_SECONDS:
                self.disputed, self.parted = False, None
        if not self.disputed or self._shared_with is None:
            self.shared_since, self._shared_with = -math.inf, word.run if word else None
        elif word and word.run is not self._shared_with:
            self.shared_since = now if word.disputed else math.inf
            self._shared_with = word.run if word.disputed else self._shared_with
