"""What an engine's results and verdicts mean for the alarm. The daemon and simulator run this."""

from typing import NamedTuple

from protocol.alarm.states import Alarm, Damper, Finding, Levels
from protocol.engine import Engine, State
from protocol.health import is_covered, is_small
from protocol.result.estimate import Estimate
from protocol.result.uncertainty import SumBounds
from protocol.settings import traits_of


class Coverage(NamedTuple):
    nodes: int
    roster: int | None


class Watch:
    def __init__(self, engine: Engine, alarm: Alarm) -> None:
        self.alarm = alarm
        # What the last bad result covered. None if that is from before a restart, and not known.
        self.seen_bad: Coverage | None = None
        self._engine = engine
        # Results that come one for each change are all news, and there may be no next one.
        self._damper = Damper(engine.settings.tick if traits_of(engine.settings).streams else 0)
        self._latest: Coverage | None = None
        self._lost_since_bad = True
        self._cause_is_unseen = False
        self._harmless: object = None  # a result, and the thresholds by which it is

    @property
    def held_by(self) -> str | None:
        """Why the alarm, if it is raised, could not clear even on a good value."""
        if not self.alarm.raised:
            return None
        return self._damper.obstacle if self._engine.result else "there is no result yet"

    def review(self, now: float) -> bool:
        """True if the operator is to be told. Harmless if nothing has changed."""
        if (result := self._engine.result) is None:
            return False
        found, was_raised = result.estimate, self.alarm.raised
        judged = result, self.alarm.threshold, self.alarm.stress_threshold
        if judged == self._harmless and not was_raised:
            return False
        coverage, latest = Coverage(round(found.nodes), found.roster), self._latest
        self._lost_since_bad |= latest not in (None, coverage) and not self._grew(coverage)
        self._latest = coverage
        levels = _worse_ends(found, found.doubts.spread)
        flaw = self._flaw(found)
        if flaw and self._says_nothing(found):
            self._damper.obstacle = "this node hears too little of the grid"
            return False
        is_bad = self.alarm.is_bad(levels)
        # Once the grid has looked good without some station, a new danger does not acquit it.
        is_unseen = was_raised and self._unseen(coverage) is not None
        self._cause_is_unseen = is_unseen and (self._cause_is_unseen or not (is_bad or flaw))
        if is_bad and not (self._cause_is_unseen or (flaw and was_raised)):
            self.seen_bad, self._lost_since_bad = coverage, False
        obstacle = flaw or self._unseen(coverage)
        if found.doubts.unbounded:
            obstacle = obstacle or "there is a dispute whose size is not known"
        suspected = _worse_ends(found, found.doubts.suspected)
        self._harmless = None if was_raised or is_bad or self.alarm.is_bad(suspected) else judged
        finding = Finding(
            levels,
            whole=not flaw,
            obstacle=obstacle,
            suspected=suspected,
            lacks_culprit=bool(self.seen_bad and coverage.nodes < self.seen_bad.nodes),
            span=(result.at if result.began is None else result.began, result.at),
        )
        return self._damper.take(self.alarm, finding, now)

    def _grew(self, coverage: Coverage) -> bool:
        return self._latest is not None and coverage.nodes > self._latest.nodes

    def _flaw(self, found: Estimate) -> str | None:
        engine = self._engine
        if engine.state == State.ISOLATED or not is_covered(engine):
            return "the result is partial"
        if found.is_overcounted(engine.settings.expected_nodes):
            return "some station is counted twice, or expected_nodes is too low"
        return "the result is late" if engine.method.late else None

    def _says_nothing(self, found: Estimate) -> bool:
        """A torn wave's nodes are a matter of chance, so it has to cover more than a fragment."""
        engine = self._engine
        is_alone = engine.state == State.ISOLATED and found.nodes < 1.5
        is_minority = 2 * found.nodes <= engine.settings.expected_nodes
        return is_alone or is_small(found.nodes, engine) or (found.torn and is_minority)

    def _unseen(self, coverage: Coverage) -> str | None:
        """max_missing allows for some nodes, but not for the one that may have been the cause."""
        found = self._engine.result
        if not (found and found.estimate.is_partial(self._engine.settings.expected_nodes)):
            return None
        if coverage == self.seen_bad or not self._lost_since_bad:
            return None
        return "a station that was counted while the grid was bad is unseen now"


def _worse_ends(found: Estimate, spread: SumBounds) -> Levels:
    of_r_cf, of_stress = found.ranges(spread)
    return Levels(of_r_cf[0] if of_r_cf else None, of_stress[1] if of_stress else None)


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
        notice = self._board and self._board.current(now)
        if not notice or notice.verdict["margin"] is None:
            self._damper.obstacle = "no lookout gives a margin"
            return False
        levels = Levels(1 + notice.verdict["margin"], None)
        return self._damper.take(self.alarm, Finding(levels, True, None, (now, now)), now)
