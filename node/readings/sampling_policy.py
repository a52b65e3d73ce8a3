"""When a source is read, and which readings the engine is given. The simulator runs this too."""

import math
from collections.abc import Sequence

from node.sources.base.points import SourcePolicy
from protocol.metric import Contribution, Line
from protocol.settings import Settings, traits_of
from protocol.tally.news import Deadband

# One event reaches a node's lines one reading at a time; its later parts are not held off.
_FOLLOW_UP_TICKS = 12


class ChangeFilter:
    """A deadband, and a hold-off if the config sets one. The engine spaces changes out anyway."""

    def __init__(self, policy: SourcePolicy, settings: Settings) -> None:
        self._deadband = Deadband(policy.deadband, policy.deadband_mw)
        self._settings = settings
        self._first_hold_off = policy.hold_off or 0.0
        self.start_round(())

    def contribution(self, lines: Sequence[Line]) -> Contribution:
        return self._settings.contribution(lines)

    def start_round(self, lines: Sequence[Line]) -> None:
        self._sent = lines
        self._hold_off = self._first_hold_off
        self._held_until = self._follow_up_until = -math.inf

    def passes(self, lines: Sequence[Line], now: float = 0.0) -> bool:
        """True if this reading should go out now, in which case it counts as sent."""
        old, new = self.contribution(self._sent), self.contribution(lines)
        moved = self._deadband.is_passed
        if not (moved(old.p_mw, new.p_mw) or moved(old.weighted, new.weighted)):
            return False
        if self._first_hold_off and now >= self._follow_up_until:
            if now < self._held_until and not self._has_tripped(lines, old.p_mw):
                return False
            self._hold(now)
        self._sent = lines
        return True

    def _hold(self, now: float) -> None:
        if now > self._held_until + self._hold_off:
            self._hold_off = self._first_hold_off  # it has been calm for a while
        self._held_until = now + self._hold_off
        self._follow_up_until = now + _FOLLOW_UP_TICKS * self._settings.tick
        self._hold_off *= 2

    def _has_tripped(self, lines: Sequence[Line], p_mw: float) -> bool:
        carrying = {line.id for line in lines if abs(line.flow_mw) > self._settings.min_flow_mw}
        gone = (line for line in self._settings.counted(self._sent) if line.id not in carrying)
        return any(self._deadband.is_passed(line.flow_mw, 0, p_mw) for line in gone)


class SamplingPolicy:
    def __init__(self, policy: SourcePolicy, settings: Settings, fixed: bool = False) -> None:
        """`fixed` lines cannot change, so they are read only for each round."""
        traits = traits_of(settings)
        self.poll = policy.poll or (settings.round if fixed else traits.poll_ticks * settings.tick)
        self._has_deadband = traits.gossips
        self.offered: Contribution | None = None
        self.offered_round: int | None = None
        self._filter = ChangeFilter(policy, settings)

    def take(self, lines: Sequence[Line] | None, round_number: int, now: float = 0.0) -> bool:
        """True if the engine is to be given `offered`. None means that there is no reading."""
        if self.offered_round != round_number or (lines is None) != (self.offered is None):
            self._filter.start_round(lines or ())
        elif lines is None or (self._has_deadband and not self._filter.passes(lines, now)):
            return False
        self.offered_round = round_number
        self.offered = None if lines is None else self._filter.contribution(lines)
        return True
