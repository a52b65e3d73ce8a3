"""The threshold alarm."""

import math
from dataclasses import dataclass, replace

# A fragment must stay low this long, since a daemon's restart can split the mesh for a moment.
_PARTIAL_TICKS = 5
# An alarm that returns within this time must then stay good as long before it clears.
_FLAPPING_TICKS = 60


@dataclass
class Alarm:
    threshold: float | None
    hysteresis: float
    raised: bool = False

    def judge(self, r_cf: float | None, partial: bool) -> bool:
        """Take one settled result. True if the alarm was raised or cleared by it."""
        before = self.raised
        if self.threshold is None:
            self.raised = False
        elif r_cf is None:
            pass
        elif r_cf < self.threshold:
            self.raised = True
        # A healthy fragment says nothing about the part of the grid that it cannot hear.
        elif not partial and r_cf >= self.threshold * (1 + self.hysteresis):
            self.raised = False
        return self.raised != before


class Damper:
    """Steadies an alarm that is judged at every tick. With a tick of 0 it does nothing.

    A whole result always raises the alarm at once.
    """

    def __init__(self, tick: float) -> None:
        self._tick = tick
        self._due_since: float | None = None
        self._cleared_at = -math.inf
        self._flapping = False

    def judge(self, alarm: Alarm, r_cf: float | None, partial: bool, now: float) -> bool:
        """As `Alarm.judge`."""
        if not replace(alarm).judge(r_cf, partial):
            # A partial result that is good enough neither brings a clear on nor puts it off.
            if not (alarm.raised and replace(alarm).judge(r_cf, partial=False)):
                self._due_since = None
            return False
        if self._due_since is None:
            self._due_since = now
        ticks = _FLAPPING_TICKS * self._flapping if alarm.raised else _PARTIAL_TICKS * partial
        if now - self._due_since < ticks * self._tick:
            return False
        if alarm.raised:
            self._cleared_at = now
        self._flapping = now - self._cleared_at < _FLAPPING_TICKS * self._tick
        self._due_since = None
        return alarm.judge(r_cf, partial)
