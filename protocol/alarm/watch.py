"""What an engine's results and verdicts mean for the alarm. The daemon and simulator run this."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from protocol.alarm.blackout import Blackout, BlackoutDetector
from protocol.alarm.evidence import Coverage, Evidence, EvidenceNote, Obstacle
from protocol.alarm.margin import VerdictEvidence
from protocol.alarm.states import AlarmState, Latch, Observation, Sign
from protocol.engine import Engine, State
from protocol.events import Settled
from protocol.health import is_covered, is_small
from protocol.link.fields import LARGEST
from protocol.link.pairing import UNCHECKED_BITS
from protocol.result.estimate import Estimate
from protocol.result.uncertainty import SumBounds
from protocol.settings import Thresholds, traits_of

R_CF, STRESS, MARGIN, BLACKOUT = CAUSES = "r_cf", "stress", "margin", "blackout"
# An estimate must be this many standard errors past a level, before that is believed to be no luck.
_SIGMAS = 3
# Ticks by which two results' bounds on the age of one reading can differ.
_AGE_SLACK = 2
_MOST_UNTOLD = 64
_DEFAULT = Thresholds()


@dataclass
class Alarm:
    """This node's settings, and what it shows."""

    threshold: float | None
    hysteresis: float
    raised: bool = False
    stress_threshold: float | None = None
    causes: tuple[str, ...] = ()  # empty while raised if they are from before a restart, and lost
    margin_threshold: float | None = None
    blackout_fall: float = _DEFAULT.blackout_fall
    blackout_hold: float = _DEFAULT.blackout_hold

    @property
    def thresholds(self) -> Thresholds:
        return Thresholds._make(getattr(self, key) for key in Thresholds._fields)

    def is_bad(self, levels: tuple[float | None, float | None]) -> bool:
        """By R_CF and stress."""
        pairs = zip((R_CF, STRESS), (levels[0], inverse(levels[1])), strict=True)
        return any(x is not None and x < limits_of(cause, self.thresholds)[0] for cause, x in pairs)

    def judge(self, r_cf: float | None, partial: bool, stress: float | None = None) -> bool:
        """Take one bare result. True if the alarm was raised or cleared by it."""
        from protocol.alarm.retired import Damper

        return Damper(0).judge(self, r_cf, partial, 0, stress)


def inverse(stress: float | None) -> float | None:
    """Stress as a level, which is bad when low."""
    return None if stress is None else 1 / stress if stress else math.inf


def limits_of(cause: str, of: Thresholds) -> tuple[float, float]:
    """The level under which it rises, and that at which it clears. Both are 0 if it is not set."""
    if cause == BLACKOUT:
        return (1 - of.blackout_fall, 1 - of.blackout_fall / 2) if of.blackout_fall < 1 else (0, 0)
    level = {
        R_CF: of.threshold,
        STRESS: inverse(of.stress_threshold),
        # The multiple of the present flows that the grid bears.
        MARGIN: None if of.margin_threshold is None else 1 + of.margin_threshold,
    }[cause] or 0.0
    return level, level * (1 + of.hysteresis)


class CauseNote(NamedTuple):
    """What is stored with a raised cause, so that it outlives a restart."""

    evidence: Evidence | None = None
    thresholds: Thresholds | None = None  # by which it was raised; None if not known
    told: float | None = None


class Danger(NamedTuple):
    """How bad one cause of the alarm is."""

    level: float  # bad when low
    noise: float = 1.0  # the factor by which an estimate may be off by chance


@dataclass
class _Cause:
    latch: Latch
    note: EvidenceNote = field(default_factory=EvidenceNote)
    thresholds: Thresholds | None = None  # by which it has been bad
    coverage: Coverage | None = None  # of its latest figure
    is_guessed: bool = False  # it is raised only since some cause was, before a restart

    @property
    def obstacle(self) -> Obstacle | None:
        """That a bad figure is no newer than itself is nothing to tell of."""
        is_bad = self.latch.sign in (Sign.BAD, Sign.WORSE)
        is_idle = is_bad and self.latch.obstacle in (Obstacle.OLDER, Obstacle.OLD_SURVEY)
        return None if is_idle else self.latch.obstacle


class _Figure(NamedTuple):
    level: float | None
    suspected: float | None = None
    noise: float = 1.0


class Watch:
    def __init__(self, engine: Engine, alarm: Alarm) -> None:
        self.alarm = alarm
        self.rung: tuple[str, ...] = ()  # the causes that the last review has rung for
        self._engine = engine
        # Results that come one for each change are all news, and there may be no next one.
        tick = engine.settings.tick if traits_of(engine.settings).streams else 0
        self._causes = {name: _Cause(Latch(tick, engine.settings.tick)) for name in CAUSES}
        self._detector = BlackoutDetector(engine.settings)
        self._verdicts = VerdictEvidence()
        self._reconfigured_at = -math.inf
        # A result of gossip stands for minutes. While all else does too, it raises nothing new.
        self._calm_on: tuple[object, Evidence] | None = None
        engine.station.thresholds = alarm.thresholds
        if alarm.raised:
            self.restore(dict.fromkeys(alarm.causes or CAUSES[:3], CauseNote()), None, -math.inf)

    @property
    def thresholds(self) -> Thresholds:
        """The strictest that any node is known to have."""
        result, heard = self._engine.result, self._engine.station.differing_thresholds()
        carried = result.estimate.thresholds if result else None
        return self.alarm.thresholds.stricter(heard).stricter(carried)

    @property
    def blackout(self) -> Blackout | None:
        return self._detector.event if self._causes[BLACKOUT].latch.raised else None

    @property
    def seen_bad(self) -> Coverage | None:
        noted = (each.note.noted for each in self._causes.values())
        return max((each.coverage for each in noted if each), key=lambda x: x.nodes, default=None)

    @property
    def held_by(self) -> str | None:
        """Why the alarm, if it is raised, could not clear even on a good value."""
        for name, cause in self._raised():
            if cause.obstacle:
                return cause.obstacle.why
            if cause.latch.sign == Sign.BETWEEN:
                return f"{self._target(name)} first"
        return None

    @property
    def clears_when(self) -> list[str]:
        """All that must happen first."""
        needs = []
        for name, cause in self._raised():
            if cause.latch.sign != Sign.GOOD and not cause.is_guessed:
                needs.append(self._target(name))
            if cause.obstacle:
                needs.append(cause.obstacle.remedy)
        return list(dict.fromkeys(needs))

    @property
    def is_sure(self) -> bool:
        """There is a result that could raise the alarm at once."""
        return self._flaw() is None

    def dangers(self) -> dict[str, Danger]:
        """By cause. An alarm whose cause was lost in a restart has one with no name."""
        found = {}
        for name in self.alarm.causes:
            latch = self._causes[name].latch
            level = min(latch.level, LARGEST if latch.told is None else latch.told)
            found[name] = Danger(level, latch.noise)
        return found or ({"": Danger(1.0)} if self.alarm.raised else {})

    def notes(self) -> dict[str, CauseNote]:
        """For each cause that is raised."""
        return {
            name: CauseNote(noted and replace(noted, read_at=0), each.thresholds, each.latch.told)
            for name, each in self._raised()
            for noted in [each.note.noted]
        }

    def levels(self) -> dict[str, float]:
        """For each cause that is shown, the threshold that it has passed."""
        keys = dict(zip(CAUSES, (*Thresholds._fields[:3], "blackout_fall"), strict=True))
        found = {x: getattr(self._causes[x].thresholds, keys[x], None) for x in self.alarm.causes}
        return {name: level for name, level in found.items() if level is not None}

    def restore(self, notes: dict[str, CauseNote], blackout: Blackout | None, now: float) -> None:
        """Only what is read from now on can clear it."""
        for name, (evidence, thresholds, told) in notes.items():
            cause = self._causes[name]
            cause.latch.state, cause.latch.told = AlarmState.RAISED, told
            cause.latch.sign, cause.latch.obstacle = Sign.BAD, Obstacle.NO_RESULT
            cause.note = EvidenceNote(evidence and replace(evidence, read_at=now))
            cause.thresholds = thresholds
            cause.is_guessed = thresholds is None and name not in self.alarm.causes
        if blackout:
            self._detector.begin(notes[BLACKOUT].told or 0, blackout)
        self._show()

    def review(self, now: float) -> bool:
        """True if the operator is to be told. Harmless if nothing has changed."""
        engine, was_raised, self.rung = self._engine, self.alarm.raised, ()
        if (own := self.alarm.thresholds) != engine.station.thresholds:
            engine.station.thresholds, self._reconfigured_at = own, now
        result, seen, flaw = engine.result, None, self._flaw()
        basis = result, flaw, self.thresholds, engine.settings
        if self._calm_on and basis == self._calm_on[0] and not was_raised:
            assert result
            self._detector.note(result.estimate, self._calm_on[1], now)
            return False
        rings: list[tuple[str, bool]] = []
        if result and flaw != Obstacle.CUT_OFF:
            seen = self._evidence_of(result)
            rings += self._judge_result(result, seen, flaw, now)
        else:
            for cause in self._causes.values():
                cause.latch.obstacle = flaw
        rings.append((MARGIN, self._judge_verdicts(seen, flaw, now)))
        self._show()
        is_calm = not (self.alarm.raised or flaw or traits_of(engine.settings).streams)
        self._calm_on = (basis, seen) if seen and is_calm else None
        # One cause's end is no news while another stands.
        self.rung = tuple(name for name, ring in rings if ring and self._causes[name].latch.raised)
        return bool(self.rung) or (was_raised and not self.alarm.raised)

    def _raised(self) -> Iterator[tuple[str, _Cause]]:
        return (each for each in self._causes.items() if each[1].latch.raised)

    def _show(self) -> None:
        raised = dict(self._raised())
        self.alarm.raised = self._engine.station.is_alarmed = bool(raised)
        self.alarm.causes = tuple(name for name, each in raised.items() if not each.is_guessed)

    def _flaw(self) -> Obstacle | None:
        engine = self._engine
        if engine.result is None:
            return Obstacle.NO_RESULT
        found, expected = engine.result.estimate, engine.settings.expected_nodes
        if engine.state == State.ISOLATED or not is_covered(engine):
            # A torn wave's nodes are a matter of chance, so it has to cover more than a fragment.
            is_alone = engine.state == State.ISOLATED and found.nodes < 1.5
            is_minority = found.torn and 2 * found.nodes <= expected
            says_nothing = is_alone or is_minority or is_small(found.nodes, engine)
            return Obstacle.CUT_OFF if says_nothing else Obstacle.PARTIAL
        if found.is_overcounted(expected):
            return Obstacle.OVERCOUNTED
        return Obstacle.LATE if engine.method.late else None

    def _counts_an_earlier_release(self) -> bool:
        """It counts a new limit at once, and its far end can only object in a later wave."""
        found = self._engine.result.estimate if self._engine.result else None
        streams = traits_of(self._engine.settings).streams
        return bool(streams and found and found.roster is not None and not found.transfer)

    def _evidence_of(self, result: Settled) -> Evidence:
        found = result.estimate
        # A node that is told to expect fewer than the others do must not miss nobody.
        expected = max([self._engine.settings.expected_nodes, *(found.doubts.expected or ())])
        coverage = Coverage(round(found.nodes), found.roster)
        read_at = result.at if result.readings_from is None else result.readings_from
        # An earlier release stands in for a station without saying that one meter is all it has.
        untold = 0 if found.transfer else (1 << min(found.stood_in, _MOST_UNTOLD)) - 1
        unchecked = found.unchecked | untold << UNCHECKED_BITS
        return Evidence(read_at, coverage, not found.is_partial(expected), unchecked)

    def _judge_result(
        self, result: Settled, seen: Evidence, flaw: Obstacle | None, now: float
    ) -> Iterator[tuple[str, bool]]:
        found = result.estimate
        if not found.torn:
            for _, cause in self._raised():
                cause.note.follow(seen.coverage)
        span = result.at if result.began is None else result.began, result.at
        figures = {**_figures_of(found), BLACKOUT: _Figure(self._blackout_level(found, seen, now))}
        for name, figure in figures.items():
            yield name, self._take(name, figure, seen, span, flaw, now)
        if flaw != Obstacle.LATE:
            self._detector.note(found, seen, now)

    def _blackout_level(self, found: Estimate, seen: Evidence, now: float) -> float:
        detector, cause = self._detector, self._causes[BLACKOUT]
        thresholds = self.thresholds.stricter(cause.thresholds)
        if not (cause.latch.raised and detector.event):
            level, event = detector.level(found, seen, thresholds.blackout_fall, now)
            detector.begin(level, event)
            return level
        flaw, level = self._flaw(), detector.share_left
        if flaw != Obstacle.OVERCOUNTED:  # a twin would pass for a station that has come back
            is_complete = not (flaw or cause.note.coverage_lacks(seen) or found.doubts.disputed)
            level = detector.follow(found, seen, thresholds.blackout_fall, is_complete, now)
        has_expired = now - detector.event.fell_at > max(thresholds.blackout_hold, detector.window)
        return math.inf if has_expired else level

    def _judge_verdicts(self, seen: Evidence | None, flaw: Obstacle | None, now: float) -> bool:
        cause, surveyor = self._causes[MARGIN], self._engine.surveyor
        working = surveyor.board.working(now) if surveyor else []
        if not (working or cause.latch.raised):
            return False
        seen = seen or Evidence(now, Coverage(0, None), is_whole=False, unchecked=-1)
        if flaw or cause.note.coverage_lacks(seen):
            self._verdicts.lacking_at = now
        if result := self._engine.result:
            self._verdicts.looked_at = result.at if result.began is None else result.began
        rises_under = limits_of(MARGIN, self.thresholds.stricter(cause.thresholds))[0]
        if not cause.latch.raised:
            self._verdicts.start_alarm()
        seen = self._verdicts.weigh(working, rises_under, seen, cause.note.noted, now)
        level = min((1 + each.margin for each in working), default=None)
        return self._take(MARGIN, _Figure(level), seen, (now, now), flaw, now)

    def _take(
        self,
        name: str,
        figure: _Figure,
        seen: Evidence,
        span: tuple[float, float],
        flaw: Obstacle | None,
        now: float,
    ) -> bool:
        cause = self._causes[name]
        if cause.thresholds and not flaw and self._may_relax(cause, seen):
            cause.thresholds = None
        thresholds = self.thresholds.stricter(cause.thresholds)
        rises_under, clears_at = limits_of(name, thresholds)
        if not (rises_under or cause.latch.raised):
            return False
        if rises_under and figure.level is None:
            cause.latch.obstacle = Obstacle.NO_MARGIN if name == MARGIN else Obstacle.NO_FLOW
            cause.thresholds = thresholds if cause.latch.raised and not cause.is_guessed else None
            return False
        raised = cause.latch.raised
        observation = Observation(
            math.inf if figure.level is None else figure.level,
            rises_under,
            clears_at,
            span,
            is_sure=name == MARGIN or not flaw,
            obstacle=(flaw or self._obstacle(name, seen)) if raised and rises_under else None,
            suspected=math.inf if figure.suspected is None else figure.suspected,
            noise=figure.noise,
            nodes=seen.coverage.nodes,
            may_be_early=name in (R_CF, STRESS) and self._counts_an_earlier_release(),
        )
        is_clearing = raised and not (observation.is_bad or observation.obstacle)
        if is_clearing and name != BLACKOUT and self._may_be_a_blackout(now):
            observation = observation._replace(obstacle=Obstacle.FALLING)
        if not flaw and name in (R_CF, STRESS):
            if cause.coverage not in (None, seen.coverage):  # another figure, and no worse grid
                cause.latch.told = None
            cause.coverage = seen.coverage
        rings = cause.latch.take(observation, now)
        if not cause.latch.raised:
            cause.note, cause.thresholds, cause.is_guessed = EvidenceNote(), None, False
            return rings
        cause.thresholds = None if cause.is_guessed and not observation.is_bad else thresholds
        if observation.is_bad:
            # A survey from before some station fell silent shows no danger without it.
            is_of_these = name != MARGIN or seen.read_at > self._verdicts.covered_since
            cause.note.add(seen, not flaw, is_of_these)
            cause.is_guessed = False
        elif not flaw:
            cause.note.note_good(seen)
        return rings

    def _may_relax(self, cause: _Cause, seen: Evidence) -> bool:
        """The thresholds that raised it hold until a complete result shows them gone."""
        result = self._engine.result
        if not (result and result.estimate.knows_thresholds) or cause.note.coverage_lacks(seen):
            return False
        if not cause.note.has_all_stations(seen):  # one that is unseen may have kept its own
            return False
        return (result.at if result.began is None else result.began) >= self._reconfigured_at

    def _obstacle(self, name: str, seen: Evidence) -> Obstacle | None:
        assert self._engine.result
        found, settings = self._engine.result.estimate, self._engine.settings
        # Gossip's bound allows for the round's way through the mesh, which differs each time.
        ticks = _AGE_SLACK if traits_of(settings).streams else settings.settle
        slack = 0 if name == MARGIN else ticks * settings.tick
        if shortfall := self._causes[name].note.shortfall(seen, slack):
            return shortfall
        if name == MARGIN and seen.read_at <= self._verdicts.lacking_at:
            return Obstacle.OLD_SURVEY
        if found.doubts.unbounded:
            return Obstacle.UNBOUNDED
        if name in (MARGIN, BLACKOUT) and found.doubts.suspected != found.doubts.spread:
            return Obstacle.PARTED
        return None

    def _may_be_a_blackout(self, now: float) -> bool:
        """A figure that is good for want of power must wait until that is known."""
        result, is_on = self._engine.result, self.thresholds.blackout_fall < 1
        return bool(is_on and result and self._detector.is_falling(result.estimate, now))

    def _target(self, name: str) -> str:
        thresholds = self.thresholds.stricter(self._causes[name].thresholds)
        level = limits_of(name, thresholds)[1]
        if name == BLACKOUT:
            hours = max(thresholds.blackout_hold, self._detector.window) / 3600
            again = "the grid must be in one piece, and " * bool(
                self.blackout and self.blackout.cut_off_mw
            )
            return (
                f"{again}the power carried must be back at {level:.1%}, or {hours:.3g} h must pass"
            )
        if name == MARGIN:
            return f"the margin must reach {100 * (level - 1):.4g}%"
        if name == STRESS:
            return f"stress must fall to {inverse(level):.4g}"
        return f"R_CF must reach {level:.4g}"


def _figures_of(found: Estimate) -> dict[str, _Figure]:
    def worse_ends(spread: SumBounds) -> tuple[float | None, float | None]:
        of_r_cf, of_stress = found.ranges(spread)
        return of_r_cf[0] if of_r_cf else None, inverse(of_stress[1] if of_stress else None)

    levels, suspected = worse_ends(found.doubts.spread), worse_ends(found.doubts.suspected)
    noise = math.exp(_SIGMAS * (found.r_cf_stderr or 0) / found.r_cf) if found.r_cf else 1.0
    return {R_CF: _Figure(levels[0], suspected[0], noise), STRESS: _Figure(levels[1], suspected[1])}
