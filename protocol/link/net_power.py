"""This station's part in the grid's transfer, and which of its lines carry power."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

from protocol.link.ends import LineEnds
from protocol.metric import Line
from protocol.result.power import Lookback, Transfer

# Shares of a line's limit. Meters of class 1 cannot tell less than the first from nothing. A line
# that drops from over the second to that between two readings has tripped.
IDLE, BUSY = 0.01, 0.03
# A smaller share of a station's line flows may be meter error.
_NOTABLE = 0.05


class NetPower:
    """Each station remembers its own, so that one that goes silent takes no power with it."""

    def __init__(self, ends: LineEnds, tick: float) -> None:
        self._ends, self._tick = ends, tick
        self.forget()

    def forget(self) -> None:
        """For another source, whose values are no continuation."""
        self._history = Lookback[float](self._tick)
        self._trusted = self._flows_mw = 0.0
        self._loadings: dict[str, float] = {}
        self._tripped_at: dict[str, float] = {}

    def transfer(self, lines: Sequence[Line] | None, now: float) -> Transfer:
        """Of the lines that count now. It has not moved while the far end of one says otherwise."""
        if lines is None:
            return Transfer()
        if self._ends.is_contradicted(now):
            return Transfer(self._trusted, self._trusted)
        injections: defaultdict[str, float] = defaultdict(float)
        for line in lines:
            injections[line.bus] += line.flow_mw
            if line.to_bus:
                injections[line.to_bus] -= line.flow_mw
        self._trusted = math.fsum(map(abs, injections.values())) / 2
        self._flows_mw = math.fsum(abs(line.flow_mw) for line in lines)
        self._history.note(self._trusted, now)
        return Transfer(self._trusted, next(self._history.oldest_first(now))[1])

    def has_shed(self, lines: Sequence[Line] | None, share: float, now: float) -> bool:
        """Its own transfer has fallen by that share, and by more than meters explain."""
        present, before = self.transfer(lines, now)
        return before - present > max(share * before, _NOTABLE * self._flows_mw / 2)

    def keys(self, station: int, lines: Sequence[Line] | None, now: float) -> tuple[int, int]:
        """The XOR of the keys of its lines that may carry power, and of those that have tripped."""
        pairs = self._ends.pairs
        if lines is None or not pairs:
            return _wide_key(station), 0
        self._note_trips(lines, now)
        carrying = tripped = 0
        for line in lines:
            if not (line.id in pairs or line.to_bus or _is_idle(line)):
                carrying ^= _wide_key(station, line.id)
        for line_id, pair in pairs.items():
            if not self._is_open(line_id, now):
                carrying ^= _wide_key(pair.key)
            elif now - self._tripped_at.get(line_id, -math.inf) <= self._history.window:
                tripped ^= pair.key
        return carrying, tripped

    def is_joined_to(self, station: int, now: float) -> bool:
        """By a line that may carry power. Without far ends, nothing says otherwise."""
        shared = self._ends.shared_with.get(station, ())
        return not (self._ends.pairs and all(self._is_open(x.far_end.id, now) for x in shared))

    def _is_open(self, line_id: str, now: float) -> bool:
        if self._loadings.get(line_id, 1) > IDLE:
            return False
        both = self._ends.both_ends(self._ends.pairs[line_id], now)
        return both is not None and all(map(_is_idle, both))

    def _note_trips(self, lines: Iterable[Line], now: float) -> None:
        before, self._loadings = self._loadings, {x.id: abs(x.flow_mw) / x.limit_mw for x in lines}
        for line_id in self._ends.pairs.keys() & self._loadings.keys():
            if self._loadings[line_id] <= IDLE and before.get(line_id, 0) > BUSY:
                self._tripped_at[line_id] = now


def _is_idle(line: Line) -> bool:
    return abs(line.flow_mw) <= IDLE * line.limit_mw


@lru_cache(maxsize=4096)
def _wide_key(*names: object) -> int:
    """CRCs of similar names are linearly dependent, and would cancel by chance."""
    return int.from_bytes(hashlib.blake2b(repr(names).encode(), digest_size=8).digest())
