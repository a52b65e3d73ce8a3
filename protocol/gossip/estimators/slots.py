"""The paper's Algorithms 1 and 2, corrected: minima with a TTL and negative-value retraction.

Everything here works slot by slot on arrays of any shape, so one node's vector and a whole
simulated mesh obey the same code.
"""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Ticks = NDArray[np.int16]

EMPTY = np.float32(np.inf)
_SMALLEST = 1e-30
# The paper's C: a negative value's TTL is divided by this at each exchange.
DECAY = 2
# A node takes part in two exchanges a tick on average. Neighbours that agree do not send
# their values, so the decay that those exchanges would cause is applied by the clock.
_DECAY_PER_TICK = DECAY**2
# Earlier samples that an owner still recognises. Older ones are left to the TTL.
_FORMER_SAMPLES = 8


def samples_for(unit_draws: NDArray[np.float64], x: float | NDArray[np.float64]) -> Floats:
    """Exponential samples of rate x. A rate of zero leaves the slots empty."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.maximum(unit_draws / x, _SMALLEST).astype(np.float32)


def estimate_sum(minima: Floats) -> float:
    """The unbiased estimate of Σx from the minima of exponential samples."""
    filled = np.abs(minima[np.isfinite(minima)], dtype=np.float64)
    return (len(filled) - 1) / float(filled.sum()) if len(filled) else 0.0


def merge(
    values: Floats, ttl: Ticks, heard: Floats, heard_ttl: Ticks, lifetime: int
) -> tuple[Floats, Ticks]:
    """Keep the smaller value with its own TTL. A value that meets its negative restarts at T."""
    lowest = np.minimum(values, heard)
    # Taking the winner's TTL is the correction to Algorithm 1. There, a node that adopts a
    # negative value keeps half of its own TTL, so negative values reinfect for ever.
    merged_ttl = np.maximum(ttl * (values == lowest), heard_ttl * (heard == lowest))
    merged_ttl[values == -heard] = lifetime
    return lowest, merged_ttl


class Slots:
    def __init__(self, shape: int | tuple[int, int], lifetime: int) -> None:
        self.lifetime = lifetime
        self.own: Floats = np.full(shape, EMPTY)
        self.values: Floats = np.full(shape, EMPTY)
        self.ttl: Ticks = np.full(shape, lifetime, np.int16)
        # The last negative value held in each slot, made when the first one is seen.
        self._retracted: Floats | None = None
        self._former: deque[Floats] = deque(maxlen=_FORMER_SAMPLES)

    def replace_own(self, samples: Floats) -> None:
        retired = (self.own != samples) & (self.own != EMPTY)
        if retired.any():
            self._former.append(np.where(retired, self.own, np.float32(np.nan)))
            held = retired & (self.values == self.own)
            self.values[held] *= -1
            self.ttl[held] = self.lifetime
            self._retractions()[held] = self.values[held]
        self.own = samples
        lower = samples < self.values
        self.values[lower] = samples[lower]
        self.ttl[lower] = self.lifetime

    def absorb(self, where: Any, heard: Floats, heard_ttl: Ticks, transit: int = 1) -> bool:
        """Merge what a neighbour holds into the slots at index `where`. True on a change."""
        arriving_ttl = heard_ttl - np.int16(transit)
        if self._retracted is not None or heard.min() < 0:
            heard, arriving_ttl = self._screen(where, heard, heard_ttl, arriving_ttl)
        heard = np.where(arriving_ttl > 0, heard, EMPTY)
        before = self.values[where]
        after, ttl = merge(before, self.ttl[where], heard, arriving_ttl, self.lifetime)
        changed = after != before
        self.values[where], self.ttl[where] = after, ttl
        if self._retracted is not None:
            self._retracted[where] = np.where(after < 0, after, self._retracted[where])
        return bool(changed.any())

    def age(self, ticks: int) -> tuple[bool, bool]:
        """Let time pass. Says whether any value ran out, and whether a positive one did."""
        ticks = min(ticks, self.lifetime)
        if self._retracted is None:
            self.ttl -= ticks
        else:
            divisor = min(_DECAY_PER_TICK ** min(ticks, 8), self.lifetime + 1)
            self.ttl = np.where(self.values < 0, self.ttl // divisor, self.ttl - ticks)
        self.ttl[self.values == self.own] = self.lifetime
        if self.ttl.min() > 0:
            return False, False
        expired = self.ttl <= 0
        abandoned = bool((self.values[expired] > 0).any())
        self.values[expired] = self.own[expired]
        self.ttl[expired] = self.lifetime
        return True, abandoned

    def _screen(
        self, where: Any, heard: Floats, sent_ttl: Ticks, arriving_ttl: Ticks
    ) -> tuple[Floats, Ticks]:
        """Decay the negative values heard, and retract again what we know to be retired."""
        retracted = self._retractions()[where]
        # On sparse grids a negative value can die before it has met every copy. Relays retract
        # again too, because an owner that has left cannot.
        retired = heard == -retracted
        for former in self._former:
            retired |= heard == former[where]
        ttl = np.where(heard < 0, sent_ttl // DECAY, arriving_ttl)
        # A retraction that we have carried once would only wipe out the value's successor.
        ttl[heard == retracted] = 0
        ttl[(heard < 0) & (heard == -self.values[where])] = self.lifetime
        ttl[retired] = self.lifetime
        return np.where(retired, -heard, heard), ttl

    def _retractions(self) -> Floats:
        if self._retracted is None:
            self._retracted = np.full(self.values.shape, np.nan, np.float32)
        return self._retracted
