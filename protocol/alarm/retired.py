"""Entry points for released names. They take bare figures through today's table of states."""

from typing import NamedTuple

from protocol.alarm.evidence import Obstacle
from protocol.alarm.states import AlarmState, Latch, Observation
from protocol.alarm.watch import R_CF, STRESS, Alarm, inverse, limits_of
from protocol.engine import Engine


class Levels(NamedTuple):
    r_cf: float | None
    stress: float | None


class Finding(NamedTuple):
    levels: Levels
    whole: bool
    obstacle: str | None
    span: tuple[float, float]
    suspected: Levels | None = None
    lacks_culprit: bool = False


class Damper:
    def __init__(self, tick: float) -> None:
        self.obstacle: str | None = None
        self._latches = {R_CF: Latch(tick), STRESS: Latch(tick)}

    def judge(
        self,
        alarm: Alarm,
        r_cf: float | None,
        partial: bool,
        now: float,
        stress: float | None = None,
    ) -> bool:
        before, obstacle = alarm.raised, Obstacle.PARTIAL.why if partial else None
        self.take(alarm, Finding(Levels(r_cf, stress), not partial, obstacle, (now, now)), now)
        return alarm.raised != before

    def take(self, alarm: Alarm, finding: Finding, now: float) -> bool:
        was_raised, rings, causes = alarm.raised, False, []
        self.obstacle = finding.obstacle
        for cause, latch in self._latches.items():
            if latch.raised != (stands := was_raised and cause in (alarm.causes or self._latches)):
                latch.state = AlarmState.RAISED if stands else AlarmState.CLEAR
            seen = _observed(cause, alarm, finding)
            rings |= seen is not None and latch.take(seen, now) and latch.raised
            self.obstacle = self.obstacle or (latch.obstacle and latch.obstacle.why)
            if latch.raised and (cause in alarm.causes or (seen and seen.is_bad)):
                causes.append(cause)
        alarm.raised, alarm.causes = any(x.raised for x in self._latches.values()), tuple(causes)
        return rings or (was_raised and not alarm.raised)


def _observed(cause: str, alarm: Alarm, finding: Finding) -> Observation | None:
    both = finding.levels, finding.suspected or finding.levels
    level, suspected = (x.r_cf if cause == R_CF else inverse(x.stress) for x in both)
    rises_under, clears_at = limits_of(cause, alarm.thresholds)
    if not rises_under:
        return Observation(1, 0, 0, finding.span)
    if level is None:
        return None
    seen = Observation(level, rises_under, clears_at, finding.span, finding.whole)
    return seen._replace(
        obstacle=Obstacle.PARTIAL if finding.obstacle else None,
        suspected=level if suspected is None else suspected,
        nodes=int(seen.is_bad or not finding.lacks_culprit),
    )


class MarginWatch:
    def __init__(self, engine: Engine) -> None:
        self.alarm = Alarm(None, 0)
        self._board = engine.surveyor and engine.surveyor.board
        self._damper = Damper(engine.settings.tick)

    @property
    def held_by(self) -> str | None:
        return self._damper.obstacle if self.alarm.raised else None

    def configure(self, threshold: float | None, hysteresis: float) -> None:
        self.alarm.threshold = None if threshold is None else 1 + threshold
        self.alarm.hysteresis = hysteresis

    def review(self, now: float) -> bool:
        notice = self._board.current(now) if self._board else None
        levels = Levels(1 + notice.margin if notice else None, None)
        obstacle = None if notice else Obstacle.NO_MARGIN.why
        return self._damper.take(self.alarm, Finding(levels, True, obstacle, (now, now)), now)
