"""The states of one cause of the alarm, and the table that says when they change."""

import math
from enum import Enum, auto
from typing import NamedTuple

from protocol.alarm.evidence import Obstacle
from protocol.allowance import Allowance

# A doubtful result must hold this long, since a daemon's restart can split the mesh for a moment.
_PARTIAL_TICKS = 4
# Time in which no result comes counts towards that, but this many times more slowly.
_SLOWER_UNRENEWED = 1.5
# An alarm that returns within this time must then stay good as long before it lets go again.
_FLAPPING_TICKS = 60
# A sign that is not renewed for this many ticks, or seconds if that is longer, has not lasted.
_MEMORY = 15
# A level that falls to this share of what the operator was told is a new event.
WORSE = 0.9
# It may ring so often in a row for that, and then once in so many ticks.
_RINGS_IN_A_ROW, _RING_TICKS = 3, 60


class Observation(NamedTuple):
    """One figure of one result or verdict. Its level is positive, and bad when low."""

    level: float  # the worse end of its range
    rises_under: float
    clears_at: float
    span: tuple[float, float]  # from when the grid was looked at, until the result came
    is_sure: bool = True  # so it can raise the alarm at once
    obstacle: Obstacle | None = None
    suspected: float = math.inf  # the level, if lines whose ends have just parted count too
    noise: float = 1.0  # the factor by which an estimate may be off by chance
    nodes: int = 0
    may_be_early: bool = False  # an obstacle could still be on its way

    @property
    def is_bad(self) -> bool:
        return self.level < self.rises_under


class AlarmState(Enum):
    CLEAR = auto()
    RAISED = auto()
    HELD = auto()  # raised, though all that can be seen is good


class Sign(Enum):
    WORSE = auto()  # clearly, than what the operator was told
    BAD = auto()
    SUSPECT = auto()  # bad, if a line that is not yet disputed turns out to be
    BETWEEN = auto()  # within the hysteresis
    GOOD = auto()


_SURE, _IN_DOUBT = True, False
_RING, _SILENT = True, False
# From a state, by a sign: the state that follows, and whether the operator is told. A sign in
# doubt must last first. Any other row changes nothing.
_STEPS = {
    (AlarmState.CLEAR, Sign.BAD, _SURE): (AlarmState.RAISED, _RING),
    (AlarmState.CLEAR, Sign.BAD, _IN_DOUBT): (AlarmState.RAISED, _RING),
    (AlarmState.RAISED, Sign.WORSE, _SURE): (AlarmState.RAISED, _RING),
    (AlarmState.RAISED, Sign.WORSE, _IN_DOUBT): (AlarmState.RAISED, _RING),
    (AlarmState.RAISED, Sign.GOOD, _SURE): (AlarmState.CLEAR, _RING),
    (AlarmState.RAISED, Sign.GOOD, _IN_DOUBT): (AlarmState.HELD, _SILENT),
    (AlarmState.HELD, Sign.BAD, _SURE): (AlarmState.RAISED, _RING),
    (AlarmState.HELD, Sign.BAD, _IN_DOUBT): (AlarmState.RAISED, _RING),
    (AlarmState.HELD, Sign.GOOD, _SURE): (AlarmState.CLEAR, _RING),
}
# One sign carries on the time for which another has lasted.
_COUNTS_AS = {Sign.SUSPECT: Sign.BAD, Sign.WORSE: Sign.BAD}


class Latch:
    """Takes one cause through the table. With a tick of 0, nothing has to last."""

    def __init__(self, tick: float, ring_tick: float | None = None) -> None:
        self.state = AlarmState.CLEAR
        self.sign = Sign.GOOD  # of the latest observation
        self.obstacle: Obstacle | None = None  # why that could not have cleared it
        self.told: float | None = None  # the level that the operator knows of
        self.level, self.noise = math.inf, 1.0  # of the latest that is sure, up to its threshold
        self._tick = tick
        spacing = _RING_TICKS * (tick if ring_tick is None else ring_tick)
        self._rings = Allowance(_RINGS_IN_A_ROW, spacing)
        self._is_flapping = False
        self._lasting, self._bad_nodes = Sign.BETWEEN, 0
        self._since = self._renewed_at = self._let_go_at = -math.inf
        self._worse_since = math.inf

    @property
    def raised(self) -> bool:
        return self.state != AlarmState.CLEAR

    def take(self, seen: Observation, now: float) -> bool:
        """True if the operator is to be told."""
        self.sign = sign = self._sign_of(seen)
        self.obstacle = seen.obstacle or (Obstacle.PARTED if sign == Sign.SUSPECT else None)
        self._note_lasting(sign, seen)
        self.noise = seen.noise
        if seen.is_sure or not self.raised:
            self.level = min(seen.level, seen.rises_under or math.inf)
        is_sure = not seen.obstacle if sign == Sign.GOOD else seen.is_sure
        ticks = 0 if is_sure else _PARTIAL_TICKS
        if seen.may_be_early and self.raised and sign == Sign.GOOD:
            ticks, self.obstacle = _PARTIAL_TICKS, self.obstacle or Obstacle.OLDER
        if self._is_flapping and self.state == AlarmState.RAISED and sign == Sign.GOOD:
            ticks, self.obstacle = _FLAPPING_TICKS, self.obstacle or Obstacle.FLAPPING
        step = _STEPS.get((self.state, sign, is_sure))
        since = self._worse_since if sign == Sign.WORSE else self._since
        if not (step and self._has_lasted(ticks, since, seen, now) and self._may_ring(sign, now)):
            if seen.is_bad and self._is_new_baseline(seen):
                self.told = seen.level
            return False
        following, rings = step
        if following != AlarmState.RAISED and self.state == AlarmState.RAISED:
            self._let_go_at = now
        elif following == AlarmState.RAISED != self.state:
            self._is_flapping = now - self._let_go_at < _FLAPPING_TICKS * self._tick
        self.state, self.told = following, seen.level if seen.is_bad else None
        return rings

    def _sign_of(self, seen: Observation) -> Sign:
        if seen.is_bad:
            told = self.told if self.state == AlarmState.RAISED else None
            return Sign.WORSE if seen.level * seen.noise < WORSE * (told or 0) else Sign.BAD
        if seen.suspected < seen.rises_under:
            return Sign.SUSPECT
        is_good = seen.level >= max(seen.clears_at, seen.rises_under * seen.noise)
        return Sign.GOOD if is_good or not self.raised else Sign.BETWEEN

    def _is_new_baseline(self, seen: Observation) -> bool:
        """After a clear recovery, the next fall is measured from there."""
        if self.told is None:
            return self.raised
        return not seen.obstacle and WORSE * seen.level > self.told * seen.noise

    def _note_lasting(self, sign: Sign, seen: Observation) -> None:
        (began, came), side = seen.span, _COUNTS_AS.get(sign, sign)
        self._worse_since = min(self._worse_since, began) if sign == Sign.WORSE else math.inf
        if seen.is_bad:
            self._bad_nodes = seen.nodes
        # What looks good for want of a node does not speak against what that node showed.
        elif side != Sign.BAD and not self.raised and seen.nodes < self._bad_nodes:
            return
        if side != self._lasting or began - self._renewed_at > _MEMORY * max(self._tick, 1):
            self._lasting, self._since = side, began
        self._renewed_at = came

    def _has_lasted(self, ticks: int, since: float, seen: Observation, now: float) -> bool:
        """If results stay out, nothing has spoken against it. But one wave alone has not lasted."""
        (began, came), seconds = seen.span, ticks * self._tick
        lasted = max(came - since, (now - since) / _SLOWER_UNRENEWED)
        return not seconds or (lasted >= seconds and began > since)

    def _may_ring(self, sign: Sign, now: float) -> bool:
        """A worsening that must wait for its turn is not lost: it is still worse then."""
        if sign != Sign.WORSE:
            return True
        if not self._rings.has_one(now):
            return False
        self._rings.take(now)
        return True
