"""When a source is read, and which readings the engine is given. The simulator runs this too."""

import math
from collections.abc import Sequence
from dataclasses import replace

from node.sources.base.points import SourcePolicy
from protocol.metric import Contribution, Line
from protocol.settings import Settings, traits_of, usual_poll_ticks
from protocol.tally.news import Deadband

# One event reaches a node's lines one reading at a time; its later parts are not held off.
_FOLLOW_UP_TICKS = 12
# An open line's meter may show this share of its former flow. A wandering flow can fall as far,
# so that counts as switching only for one of this many deadbands.
_OPEN_SHARE, _NOTABLE_DEADBANDS = 0.05, 20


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
        usual = settings.round if fixed else usual_poll_ticks(settings) * settings.tick
        self.poll = policy.poll or usual
        self._has_deadband = traits_of(settings).gossips
        self._watches_switching = self._has_deadband and bool(settings.speed_budget)
        self._least_mw, self._idle_mw = policy.deadband_mw, settings.min_flow_mw
        self._flows: dict[str, float] | None = None
        self.offered: Contribution | None = None
        self.offered_round: int | None = None
        self._filter = ChangeFilter(policy, settings)

    def take(self, lines: Sequence[Line] | None, round_number: int, now: float = 0.0) -> bool:
        """True if the engine is to be given `offered`. None means that there is no reading."""
        has_switched = self._watches_switching and self._has_switched(lines)
        if self.offered_round != round_number or (lines is None) != (self.offered is None):
            self._filter.start_round(lines or ())
        elif lines is None or (
            self._has_deadband and not (self._filter.passes(lines, now) or has_switched)
        ):
            return False
        self.offered_round = round_number
        self.offered = None if lines is None else self._filter.contribution(lines)
        if self.offered and has_switched:
            self.offered = replace(self.offered, follows_switching=True)
        return True

    def _has_switched(self, lines: Sequence[Line] | None) -> bool:
        before = self._flows
        self._flows = after = None if lines is None else {x.id: abs(x.flow_mw) for x in lines}
        if before is None or after is None or before == after:
            return False
        for line_id in before.keys() | after.keys():
            low, high = sorted((before.get(line_id, 0), after.get(line_id, 0)))
            is_notable = high > _NOTABLE_DEADBANDS * self._least_mw
            open_mw = max(self._idle_mw, _OPEN_SHARE * high * is_notable)
            if low <= open_mw and high > max(self._least_mw, open_mw):
                return True
        return False
