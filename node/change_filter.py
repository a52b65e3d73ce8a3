"""Which changes of a reading are worth unsettling the whole mesh for, between rounds."""

import math
from collections.abc import Sequence

from node.config.policy import SourcePolicy
from protocol.metric import Contribution, Line, contribution_of
from protocol.settings import Settings

# One event reaches a node's lines one reading at a time; its later parts are not held off.
_FOLLOW_UP_TICKS = 12


class ChangeFilter:
    def __init__(self, policy: SourcePolicy, settings: Settings) -> None:
        self._policy = policy
        self._settings = settings
        # Time for the mesh to converge, settle, and show the result for a while.
        usual = (3 * settings.settle + 30) * settings.tick
        self._first_hold_off = usual if policy.hold_off is None else policy.hold_off
        self.start_round(())

    def contribution(self, lines: Sequence[Line]) -> Contribution:
        return contribution_of(lines, self._settings.log_base, self._settings.min_flow_mw)

    def start_round(self, lines: Sequence[Line]) -> None:
        self._sent = lines
        self._hold_off = self._first_hold_off
        self._held_until = self._follow_up_until = -math.inf

    def passes(self, lines: Sequence[Line], now: float) -> bool:
        """True if this reading should go out now, in which case it counts as sent."""
        old, new = self.contribution(self._sent), self.contribution(lines)
        if not (self._differs(old.p_mw, new.p_mw) or self._differs(old.weighted, new.weighted)):
            return False
        if now < self._follow_up_until:
            self._sent = lines
            return True
        if now < self._held_until and not self._has_tripped(lines, old.p_mw):
            return False
        if now > self._held_until + self._hold_off:
            self._hold_off = self._first_hold_off  # it has been calm for a while
        self._sent, self._held_until = lines, now + self._hold_off
        self._follow_up_until = now + _FOLLOW_UP_TICKS * self._settings.tick
        # Many noisy nodes taking turns would otherwise leave the mesh no gap to settle in.
        self._hold_off *= 2
        return True

    def _deadband(self, level_mw: float) -> float:
        return max(self._policy.deadband * level_mw, self._policy.deadband_mw)

    def _differs(self, old_mw: float, new_mw: float) -> bool:
        return abs(new_mw - old_mw) > self._deadband(old_mw)

    def _has_tripped(self, lines: Sequence[Line], p_mw: float) -> bool:
        carrying = {line.id for line in lines if abs(line.flow_mw) > self._settings.min_flow_mw}
        return any(
            line.flow_mw > self._deadband(p_mw) and line.id not in carrying for line in self._sent
        )
