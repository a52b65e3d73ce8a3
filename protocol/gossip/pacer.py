"""When the next round may begin: soon enough for news, but never at the cost of a result."""

import math

from protocol.gossip.timing import Timing

# Doublings of the wait before a round is given up.
_MOST_BACK_OFF = 6


class Pacer:
    def __init__(self, timing: Timing, now: float) -> None:
        self._timing = timing
        self._fruitless = 0  # rounds in a row that ended without a result
        self._held_until: float | None = None
        self._settled = False
        self._pending_since = now
        self._hopeless_from = math.inf

    @property
    def has_result(self) -> bool:
        return self._held_until is not None

    def start_round(self, now: float) -> None:
        self._fruitless = 0 if self.has_result else self._fruitless + 1
        self._held_until, self._settled = None, False
        self._pending_since, self._hopeless_from = now, math.inf

    def note_result(self, held_until: float) -> None:
        self._held_until, self._settled, self._fruitless = held_until, True, 0

    def note_unsettled(self, now: float) -> None:
        if self._settled:
            self._settled, self._pending_since = False, now

    def give_up(self, due: float) -> None:
        """The pending result cannot come before the TTL has run out."""
        self._hopeless_from = min(self._hopeless_from, due)

    def may_fire(self, now: float, asked_at: float, pulse: bool) -> bool:
        """Whether a round that was asked for may begin. `pulse`: the firefly's period is over."""
        timing, waited = self._timing, now - self._pending_since
        if pulse and waited >= timing.period - timing.tick:
            return True
        # A change that turns out to have company is better served by fresh readings from all.
        if self._held_until is not None and (
            self._settled or asked_at <= self._pending_since + timing.follow_up
        ):
            return now >= self._held_until
        # Backing off lets a mesh that is merely slow get its result in the end.
        back_off = 1 << min(self._fruitless, _MOST_BACK_OFF)
        if now >= self._hopeless_from and waited >= (back_off - 1) * timing.settle:
            return True
        return waited >= back_off * timing.late
