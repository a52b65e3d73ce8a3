"""How old each point's value is, and which of two is the newer.

A value's `taken_at` is a moment on our monotonic clock at or after which the device held it.
Only word of that very point moves it. `checked_read` holds it against `max_age`.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TypeVar

from node.sources.base.values import Value
from node.system import clock

K = TypeVar("K", bound=Hashable)
V = TypeVar("V", bound=Value)

# Stamps are often whole seconds, and clocks drift.
_JITTER_SECONDS = 1.0
# Stamps that advance, and yet lag for this long, come from a clock that was set back.
_SET_BACK_SECONDS = 300.0


@dataclass
class _Stamps:
    """One point's time stamps. Their clock may be anywhere, so only their differences count."""

    latest: float = -math.inf
    offset: float = math.inf  # our clock less theirs, for the value that came the soonest
    lagging: tuple[float, float] | None = None  # since when, by our clock and by theirs

    def learn(self, stamp: float, now: float) -> None:
        if now - stamp <= self.offset + _JITTER_SECONDS:
            self.offset, self.lagging = min(self.offset, now - stamp), None
            return
        ours, theirs = self.lagging = self.lagging or (now, stamp)
        if min(now - ours, stamp - theirs) > _SET_BACK_SECONDS:
            self.latest, self.offset, self.lagging = -math.inf, now - stamp, None


class LatestValues(dict[K, V | str]):
    """By point: its newest value, or why it has none. Its stamps outlast a value's removal."""

    def __init__(self) -> None:
        super().__init__()
        self._stamps: dict[K, _Stamps] = {}

    def note(self, point: K, value: V | str, stamp: float | None = None) -> bool:
        """False if a newer one has come already. `stamp` is in seconds, by the device's clock."""
        held = self.get(point)
        if stamp is None:
            is_older = (
                isinstance(held, Value)
                and isinstance(value, Value)
                and value.taken_at < held.taken_at
            )
            if not is_older:
                self[point] = value
            return not is_older
        stamps = self._stamps.setdefault(point, _Stamps())
        if stamp != stamps.latest:
            stamps.learn(stamp, clock.now())
        is_repeat = stamp == stamps.latest
        if stamp < stamps.latest or (is_repeat and isinstance(held, str)):
            return False
        if not isinstance(value, str):
            taken_at = min(value.taken_at, stamp + stamps.offset)
            if is_repeat and isinstance(held, Value):
                taken_at = held.taken_at
            value = replace(value, taken_at=taken_at)
        self[point], stamps.latest = value, stamp
        return True

    def confirm(self, point: K, at: float, stamp: float | None = None) -> None:
        """The device says that the value which we hold still held then."""
        held = self.get(point)
        if held is None or isinstance(held, str):
            return
        if stamp is not None and (stamps := self._stamps.get(point)):
            stamps.learn(stamp, clock.now())
            at = min(at, stamp + stamps.offset)
        self[point] = replace(held, taken_at=max(held.taken_at, at))

    def forget(self, point: K) -> None:
        self.pop(point, None)
        self._stamps.pop(point, None)

    def latest_stamp(self, point: K) -> float:
        return self._stamps[point].latest if point in self._stamps else -math.inf
