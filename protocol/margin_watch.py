"""What the lookouts' verdicts mean for the alarm."""

from protocol.alarm import Alarm, Damper, Finding, Levels
from protocol.engine import Engine


class MarginWatch:
    """An alarm of its own, since a verdict and a result are in doubt at different times.

    Its level is 1 + margin, the multiple of the present flows that the grid bears. Like R_CF,
    that is positive, and bad when low, so the same hysteresis and damping serve.
    """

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
        """True if the operator is to be told. Harmless if nothing has changed."""
        if self.alarm.threshold is None:
            return self.alarm.raised and self.alarm.judge(None, partial=False)
        if not (notice := self._board and self._board.current(now)):
            self._damper.obstacle = "no lookout gives a margin"
            return False
        levels = Levels(1 + notice.verdict["margin"], None)
        return self._damper.take(self.alarm, Finding(levels, True, None, (now, now)), now)
