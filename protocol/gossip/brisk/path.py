"""How quick and how wide the path to one neighbour is, and what it has yet to acknowledge."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from protocol.link.neighbours import smoothed_round_trip

_SAMPLE_WEIGHT = 1 / 4
# What was slow in one round is half believed in the next.
_FORGETTING = 0.5
# A path that has lately taken more ticks than this is left to the tick's own retries.
_QUICK_TICKS = 1.5
_REMEMBERED_NONCES = 32
# A burst's size follows the seconds that it waits in queues, as in LEDBAT (RFC 6817).
_FIRST_WINDOW, _SHORT_QUEUE, _LONG_QUEUE = 2, 0.4, 1.0


@dataclass(slots=True)
class Path:
    """Times are in seconds."""

    round_trip: float = 0.0
    slowest: float = 0.0  # which a queue of values makes far longer than a round trip
    quickest: float = math.inf
    window: int = _FIRST_WINDOW  # datagrams of values in one message
    is_tried: bool = False  # it has carried a whole round, so `slowest` means something
    asked_at: float = -math.inf
    is_open: bool = False  # that question has had no reply
    is_told: bool = False
    _told: Hashable = None
    _nonces: list[int] = field(default_factory=list)

    def note_round_trip(self, seconds: float, is_reply: bool) -> None:
        self.slowest, self.quickest = max(self.slowest, seconds), min(self.quickest, seconds)
        if is_reply:  # any other frame's time includes a wait that is only roughly known
            self.round_trip = smoothed_round_trip(self.round_trip, seconds, _SAMPLE_WEIGHT)
            self.is_open = False

    def note_delivery(self, seconds: float, filled_window: bool) -> None:
        if seconds - self.quickest > _LONG_QUEUE:
            self.window = max(self.window // 2, 1)
        elif seconds - self.quickest < _SHORT_QUEUE and filled_window:
            self.window *= 2

    def start_round(self) -> None:
        self.slowest *= _FORGETTING
        self.quickest /= _FORGETTING

    @property
    def is_queued(self) -> bool:
        return self.round_trip - self.quickest > _LONG_QUEUE

    def is_awaited(self, now: float) -> bool:
        """The reply may well be on its way, behind whatever else has come."""
        return self.is_open and now - self.asked_at < 2 * self.round_trip

    def is_quick(self, tick: float) -> bool:
        return self.is_tried and self.slowest < _QUICK_TICKS * tick

    def note_told(self, word: Hashable, nonce: int) -> None:
        if word != self._told:
            self._told, self._nonces, self.is_told = word, [], False
        self._nonces = [*self._nonces[-_REMEMBERED_NONCES:], nonce]

    def tell_again(self) -> None:
        self._told, self.is_told = None, False

    def note_echo(self, nonce: int) -> None:
        self.is_told |= nonce in self._nonces

    def has_had(self, word: Hashable) -> bool:
        return self.is_told and word == self._told
