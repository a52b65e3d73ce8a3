"""The threshold alarm: its levels, and the table of states that decides when it changes."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

# A doubtful result must hold this long, since a daemon's restart can split the mesh for a moment.
_PARTIAL_TICKS = 4
# Time in which no result comes counts towards that, but this many times more slowly.
_SLOWER_UNRENEWED = 1.5
# An alarm that returns within this time must then stay good as long before it lets go again.
_FLAPPING_TICKS = 60
# Evidence that is not renewed for this many ticks, or seconds if that is longer, has not lasted.
_MEMORY = 15
# An indicator that gets worse by this share is a new event.
_WORSE = 0.1
_INDICATORS = ("r_cf", "stress")


class Levels(NamedTuple):
    r_cf: float | None
    stress: float | None


@dataclass
class Alarm:
    threshold: float | None
    hysteresis: float
    raised: bool = False
    stress_threshold: float | None = None
    causes: tuple[str, ...] = ()  # empty while raised if it dates from before a restart

    def is_bad(self, levels: Levels) -> bool:
        return bool(self._bad(levels))

    def _bad(self, levels: Levels) -> list[str]:
        r_cf, stress, low, high = *levels, self.threshold, self.stress_threshold
        is_low = low is not None and r_cf is not None and r_cf < low
        is_high = high is not None and stress is not None and stress > high
        return ["r_cf"] * is_low + ["stress"] * is_high

    def judge(self, r_cf: float | None, partial: bool, stress: float | None = None) -> bool:
        """Take one settled result. True if the alarm was raised or cleared by it."""
        before, margin = self.raised, 1 + self.hysteresis
        held = (self.causes or _INDICATORS) if before else ()
        bad = self._bad(Levels(r_cf, stress))
        good = {"r_cf": self.threshold is None, "stress": self.stress_threshold is None}
        # A healthy fragment says nothing about the part of the grid that it cannot hear.
        if self.threshold is not None and r_cf is not None:
            good["r_cf"] = not partial and r_cf >= self.threshold * margin
        if self.stress_threshold is not None and stress is not None:
            good["stress"] = not partial and stress <= self.stress_threshold / margin
        causes = [n for n in _INDICATORS if n in bad or (n in held and not good[n])]
        if before and not self.causes:  # blame no indicator until one is seen to be bad
            self.causes = tuple(bad)
        else:
            self.causes = tuple(causes)
        self.raised = bool(causes)
        return self.raised != before


class Finding(NamedTuple):
    """One result, as the alarm sees it."""

    levels: Levels  # the worse end of each range
    whole: bool  # so it can raise the alarm at once
    obstacle: str | None  # why it cannot clear it
    span: tuple[float, float]  # from when the grid was looked at, until the result came
    suspected: Levels | None = None  # the same, if lines whose ends have just parted count too
    lacks_culprit: bool = False  # it covers less than the last bad one did


class _State(Enum):
    CLEAR = auto()
    RAISED = auto()
    HELD = auto()  # raised, though all that can be seen is good


class _Evidence(Enum):
    BAD = auto()
    BAD_IN_DOUBT = auto()
    WORSE_IN_DOUBT = auto()  # than what the operator was told
    SUSPECT = auto()  # bad, if a line that is not yet disputed turns out to be
    BETWEEN = auto()  # within the hysteresis
    GOOD_IN_DOUBT = auto()
    GOOD = auto()


# Whether the evidence has to last, and the state that follows. Any other pair changes nothing.
# The operator is told of each step, but for that into HELD.
_STEPS = {
    (_State.CLEAR, _Evidence.BAD): (False, _State.RAISED),
    (_State.CLEAR, _Evidence.BAD_IN_DOUBT): (True, _State.RAISED),
    (_State.RAISED, _Evidence.WORSE_IN_DOUBT): (True, _State.RAISED),
    (_State.RAISED, _Evidence.GOOD_IN_DOUBT): (True, _State.HELD),
    (_State.RAISED, _Evidence.GOOD): (False, _State.CLEAR),
    (_State.HELD, _Evidence.BAD): (False, _State.RAISED),
    (_State.HELD, _Evidence.BAD_IN_DOUBT): (True, _State.RAISED),
    (_State.HELD, _Evidence.GOOD): (False, _State.CLEAR),
}
# Evidence of one kind carries on the time for which another has lasted.
_COUNTS_AS = {
    _Evidence.BAD_IN_DOUBT: _Evidence.BAD,
    _Evidence.SUSPECT: _Evidence.BAD,
    _Evidence.GOOD_IN_DOUBT: _Evidence.GOOD,
}


class Damper:
    """Takes an alarm through its states. With a tick of 0, no evidence has to last."""

    def __init__(self, tick: float) -> None:
        self.obstacle: str | None = None  # why the latest finding could not have cleared it
        self._tick = tick
        self._held = self._flapping = False
        self._told: Levels | None = None  # the worst that the operator knows of
        self._lasting = _Evidence.BETWEEN
        self._since = self._renewed_at = self._let_go_at = -math.inf

    def judge(
        self,
        alarm: Alarm,
        r_cf: float | None,
        partial: bool,
        now: float,
        stress: float | None = None,
    ) -> bool:
        """As `Alarm.judge`."""
        before, obstacle = alarm.raised, "the result is partial" if partial else None
        self.take(alarm, Finding(Levels(r_cf, stress), not partial, obstacle, (now, now)), now)
        return alarm.raised != before

    def take(self, alarm: Alarm, finding: Finding, now: float) -> bool:
        """True if the operator is to be told: of a raise, a new worsening, or a clear."""
        state = _State.HELD if self._held else _State.RAISED
        state = state if alarm.raised else _State.CLEAR
        evidence = self._weigh(alarm, state, finding)
        self.obstacle = finding.obstacle
        if evidence == _Evidence.SUSPECT:
            self.obstacle = self.obstacle or "the two ends of a line have just parted"
        # What looks good for want of a node does not speak against what that node showed.
        if alarm.raised or not finding.lacks_culprit or _side(evidence) == _Evidence.BAD:
            self._note_lasting(_side(evidence), finding)
        must_last, following = _STEPS.get((state, evidence), (False, None))
        ticks = _PARTIAL_TICKS * must_last
        if self._flapping and state == _State.RAISED and _side(evidence) == _Evidence.GOOD:
            ticks = _FLAPPING_TICKS
            self.obstacle = self.obstacle or "it came back soon after it last let go"
        began, came = finding.span
        # If results stay out, nothing has spoken against it. But one wave alone has not lasted.
        lasted = max(came - self._since, (now - self._since) / _SLOWER_UNRENEWED)
        if (seconds := ticks * self._tick) and (lasted < seconds or began <= self._since):
            following = None
        self._enter(alarm, state, following, finding, now)
        return following not in (None, _State.HELD)

    def _weigh(self, alarm: Alarm, state: _State, finding: Finding) -> _Evidence:
        if alarm.is_bad(finding.levels):
            if (
                state == _State.RAISED
                and finding.obstacle
                and self._is_worse(alarm, finding.levels)
            ):
                return _Evidence.WORSE_IN_DOUBT
            return _Evidence.BAD if finding.whole else _Evidence.BAD_IN_DOUBT
        if finding.suspected and alarm.is_bad(finding.suspected):
            return _Evidence.SUSPECT
        if alarm.raised and not replace(alarm).judge(
            finding.levels.r_cf, False, finding.levels.stress
        ):
            return _Evidence.BETWEEN
        return _Evidence.GOOD_IN_DOUBT if finding.obstacle else _Evidence.GOOD

    def _is_worse(self, alarm: Alarm, levels: Levels) -> bool:
        if self._told is None:
            return False
        # An indicator that was good then is news as soon as it is bad.
        low, high = alarm.threshold, alarm.stress_threshold
        if low is not None and self._told.r_cf is not None and self._told.r_cf < low:
            low = self._told.r_cf * (1 - _WORSE)
        if high is not None and self._told.stress is not None and self._told.stress > high:
            high = self._told.stress * (1 + _WORSE)
        return replace(alarm, threshold=low, stress_threshold=high).is_bad(levels)

    def _note_lasting(self, side: _Evidence, finding: Finding) -> None:
        began, came = finding.span
        if side != self._lasting or began - self._renewed_at > _MEMORY * max(self._tick, 1):
            self._lasting, self._since = side, began
        self._renewed_at = came

    def _enter(
        self, alarm: Alarm, state: _State, following: _State | None, finding: Finding, now: float
    ) -> None:
        levels = finding.levels
        if following == _State.RAISED:
            self._flapping = now - self._let_go_at < _FLAPPING_TICKS * self._tick
        elif following and state == _State.RAISED:
            self._let_go_at = now
        if following:
            self._held, self._told = following == _State.HELD, levels
        elif alarm.is_bad(levels) and (self._told is None or not finding.obstacle):
            self._told = levels
        if following or alarm.raised:  # the causes follow every result
            after = replace(alarm)
            after.judge(levels.r_cf, bool(finding.obstacle), levels.stress)
            if following or after.raised:
                alarm.raised, alarm.causes = after.raised, after.causes


def _side(evidence: _Evidence) -> _Evidence:
    return _COUNTS_AS.get(evidence, evidence)
