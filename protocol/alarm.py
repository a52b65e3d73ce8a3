"""The threshold alarm."""

import math
from dataclasses import dataclass, replace

# A fragment must stay low this long, since a daemon's restart can split the mesh for a moment.
_PARTIAL_TICKS = 5
# An alarm that returns within this time must then stay good as long before it clears.
_FLAPPING_TICKS = 60
_INDICATORS = ("r_cf", "stress")


@dataclass
class Alarm:
    threshold: float | None
    hysteresis: float
    raised: bool = False
    stress_threshold: float | None = None
    causes: tuple[str, ...] = ()  # empty while raised if it dates from before a restart

    def judge(self, r_cf: float | None, partial: bool, stress: float | None = None) -> bool:
        """Take one settled result. True if the alarm was raised or cleared by it."""
        before, margin = self.raised, 1 + self.hysteresis
        held = (self.causes or _INDICATORS) if before else ()
        bad: dict[str, bool] = {}
        good = {"r_cf": self.threshold is None, "stress": self.stress_threshold is None}
        # A healthy fragment says nothing about the part of the grid that it cannot hear.
        if self.threshold is not None and r_cf is not None:
            bad["r_cf"] = r_cf < self.threshold
            good["r_cf"] = not partial and r_cf >= self.threshold * margin
        if self.stress_threshold is not None and stress is not None:
            bad["stress"] = stress > self.stress_threshold
            good["stress"] = not partial and stress <= self.stress_threshold / margin
        causes = [n for n in _INDICATORS if bad.get(n) or (n in held and not good[n])]
        if before and not self.causes:  # blame no indicator until one is seen to be bad
            self.causes = tuple(name for name in causes if bad.get(name))
        else:
            self.causes = tuple(causes)
        self.raised = bool(causes)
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

    def judge(
        self,
        alarm: Alarm,
        r_cf: float | None,
        partial: bool,
        now: float,
        stress: float | None = None,
    ) -> bool:
        """As `Alarm.judge`."""
        if not replace(alarm).judge(r_cf, partial, stress):
            # A partial result that is good enough neither brings a clear on nor puts it off.
            if not (alarm.raised and replace(alarm).judge(r_cf, False, stress)):
                self._due_since = None
            return alarm.judge(r_cf, partial, stress)  # its causes may have changed
        if self._due_since is None:
            self._due_since = now
        ticks = _FLAPPING_TICKS * self._flapping if alarm.raised else _PARTIAL_TICKS * partial
        if now - self._due_since < ticks * self._tick:
            return False
        if alarm.raised:
            self._cleared_at = now
        self._flapping = now - self._cleared_at < _FLAPPING_TICKS * self._tick
        self._due_since = None
        return alarm.judge(r_cf, partial, stress)
