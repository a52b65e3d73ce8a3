"""One line that a neighbour meters too: its word on it, and whether the two ends agree."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from protocol.link.neighbours import Neighbour, NeighbourSession
from protocol.link.pairing import FarEnd, flows_part, limits_part
from protocol.link.piggyback import SPARE
from protocol.metric import Line

# In seconds, since they answer to how far apart stations read their meters.
DISPUTE_SECONDS = 10.0
_MENDING_SECONDS = 5.0
_LAG_SECONDS = 7.0
# Enough for that time at any usual tick. With less, a lag is only noticed less often.
_REMEMBERED = 64
# The far end must have had its say this far into the wait, or it may only be slow to tell.
_HEARD_AFTER = 0.7


class FarEndReading(NamedTuple):
    """What the far end last said."""

    line: Line | None  # as its meter shows it
    taken_at: float
    disputed: bool
    heard_at: float
    neighbour: Neighbour
    run: NeighbourSession

    @property
    def stands(self) -> bool:
        """Its sender is still running, and still speaks for the station."""
        heard = self.run.heard
        is_in_charge = heard is not None and not heard.flags & SPARE
        return is_in_charge and self.neighbour.answering and self.neighbour.acquaintance is self.run


@dataclass(slots=True, eq=False)
class PairedLine:
    far_end: FarEnd
    station: int
    key: int
    word: FarEndReading | None = None
    unknown_there: bool = False  # the far end tells of other lines, and not of this one
    # It stays while the ends cannot be compared: losing one does not prove the other right.
    disputed: bool = False
    parted: tuple[Line, Line] | None = None  # our end and theirs, when they last differed
    # Since when the far end knows of the dispute. A restart makes it forget.
    shared_since: float = -math.inf
    _shared_with: NeighbourSession | None = None
    _parted_since: float | None = None
    _parted_with: NeighbourSession | None = None
    _agreed_since: float | None = None
    _recent: deque[tuple[float, Line, Line]] | None = None  # while parted: when, and both ends

    def has_parted_alone(self, patience: float, now: float) -> bool:
        """It is not yet disputed, and the far end has restarted since, so it may not know."""
        if self.disputed or self._parted_since is None or now - self._parted_since > 2 * patience:
            return False
        return self.word is not None and self.word.neighbour.acquaintance is not self._parted_with

    def compare(
        self, own: Line | None, word: FarEndReading | None, patience: float, now: float
    ) -> None:
        if own is None or word is None or word.line is None:
            self.disputed |= word is not None and word.disputed
            self._agreed_since = None
        elif flows_part(own, word.line) or limits_part(own, word.line):
            self.parted, self._agreed_since = (own, word.line), None
            self._parted_with = word.run if self._parted_since is None else self._parted_with
            since = self._parted_since = now if self._parted_since is None else self._parted_since
            has_lasted = now - since >= patience and word.heard_at - since > _HEARD_AFTER * patience
            self._recent = self._recent or deque(maxlen=_REMEMBERED)
            self._recent.append((now, own, word.line))
            self.disputed |= word.disputed or (has_lasted and not _only_lags(self._recent))
        else:
            since = self._agreed_since = now if self._agreed_since is None else self._agreed_since
            self._parted_since = self._recent = None
            if not self.disputed or now - since >= _MENDING_SECONDS:
                self.disputed, self.parted = False, None
        if not self.disputed or self._shared_with is None:
            self.shared_since, self._shared_with = -math.inf, word.run if word else None
        elif word and word.run is not self._shared_with:
            self.shared_since = now if word.disputed else math.inf
            self._shared_with = word.run if word.disputed else self._shared_with


def _only_lags(recent: deque[tuple[float, Line, Line]]) -> bool:
    """On a flow that keeps moving fast, one end shows what the other did a moment ago."""
    now, own, far = recent[-1]
    return not limits_part(own, far) and any(
        not (flows_part(own, far_then) and flows_part(own_then, far))
        for then, own_then, far_then in recent
        if now - then <= _LAG_SECONDS
    )
