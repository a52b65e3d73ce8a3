"""What follows from a result: the alarm, and lines in the log and the history."""

import logging
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from node.config.node import NodeConfig
from node.outputs.alarm_command import AlarmCommand
from node.outputs.alarm_record import MARGIN, SUMS, AlarmRecord, record_path
from node.outputs.events import id_in
from node.outputs.history import History
from node.outputs.journal_file import JournalFile
from node.outputs.lookahead import lookahead_of
from node.outputs.sentences import causes_in_words
from node.outputs.shift import Shift
from node.outputs.status_keys import BlackoutStatus, Status
from node.system import clock
from protocol.alarm.watch import Alarm, Watch
from protocol.engine import Engine
from protocol.events import Settled
from protocol.settings import traits_of
from protocol.shift.annunciator import Memory, Signal
from protocol.shift.desk import Desk

# A move of R_CF, stress or 1 + margin by less than this share is no news.
_NOTABLE = 0.01
log = logging.getLogger(__name__)

# In ticks: the least time between lines that bring news, and the most between any two.
_LOG_SPACING = 30, 900
_HISTORY_SPACING = 10, 60


class Thinning:
    """Passes news, but no closer together than `spacing`, and anything after `heartbeat`."""

    def __init__(self, spacing: float, heartbeat: float) -> None:
        self._spacing = spacing
        self._heartbeat = heartbeat
        self._passed_at = -math.inf
        self._values = 0.0, 0.0, 0.0
        self._coverage: object = None

    def passes(
        self, result: Settled, now: float, urgent: bool = False, margin: float | None = None
    ) -> bool:
        found, waited = result.estimate, now - self._passed_at
        coverage: tuple[object, ...]
        coverage = result.round, found.nodes, found.readings_missing, found.stood_in
        coverage += (frozenset(each.key for each in found.doubts.disputed),)
        values = found.r_cf or 0.0, found.stress or 0.0, 0.0 if margin is None else 1 + margin
        pairs = zip(values, self._values, strict=True)
        moved = not all(math.isclose(new, old, rel_tol=_NOTABLE) for new, old in pairs)
        is_news = moved or coverage != self._coverage
        if not (urgent or waited >= (self._spacing if is_news else self._heartbeat)):
            return False
        self._passed_at, self._values, self._coverage = now, values, coverage
        return True


class Reporter:
    def __init__(
        self, config: NodeConfig, engine: Engine, folder: Path, status: Callable[[], Status]
    ) -> None:
        self.alarm = Alarm(**config.mesh.thresholds()._asdict())
        self.watch = Watch(engine, self.alarm)
        self._desk = desk = Desk(engine, self.watch, config.name)
        desk.set_clocks(clock.now(), time.time())
        file = JournalFile(record_path(config).with_name(f"{config.name}.events"), desk)
        self.shift = Shift(desk, file, config.mesh.name)
        self.alarm_since: str | None = None  # UTC, as is the next
        self.alarm_rang: str | None = None
        self._blackout_began = -math.inf, ""
        self.history = History()
        self.alarm_command = AlarmCommand(folder)
        self._config = config
        self._engine = engine
        self._status = status
        # Results that come one for each change are all news, and there may be no next one.
        tick = engine.settings.tick if traits_of(engine.settings).streams else 0
        self._for_log = Thinning(*(ticks * tick for ticks in _LOG_SPACING))
        self._for_history = Thinning(*(ticks * tick for ticks in _HISTORY_SPACING))

    @property
    def raised(self) -> bool:
        return self.alarm.raised

    @property
    def causes(self) -> list[str]:
        return list(self.alarm.causes)

    @property
    def held_by(self) -> str | None:
        return self.watch.held_by

    def blackout(self) -> BlackoutStatus | None:
        if not (event := self.watch.blackout):
            return None
        if self._blackout_began[0] != event.began:
            self._blackout_began = event.began, _utc(ago=clock.now() - event.began)
        return {
            "since": self._blackout_began[1],
            "lost_mw": round(event.lost_mw, 1),
            "lost_share": round(event.lost_share, 4),
            "cut_off_mw": round(event.cut_off_mw, 1),
            "measure": "transfer" if event.transfer_mw else "line flows",
        }

    def problems(self) -> list[str]:
        command, held_by = self.alarm_command, self.held_by
        found = self.history.problem, command.problem, command.record_problem
        held = [f"the alarm cannot clear: {held_by}"] if held_by and self._engine.result else []
        return [*filter(None, found), *held, *self.shift.warnings()]

    def resume(self, started_at: float | None = None) -> None:
        """From the engine's start, by which gossip dates its first round."""
        record = self.alarm_command.restore(self._config)
        self.watch.restore(record.notes(), record.blackout, started_at or clock.now())
        self._engine.ends.recall(record.lines)
        self.shift.file.restore(record.annunciator)
        self.shift.start_logging()
        self.alarm_since, self.alarm_rang = record.since, record.rang
        if self.raised:
            log.warning("the alarm is still raised from before this start")

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._config = config
        vars(self.alarm).update(config.mesh.thresholds()._asdict())
        self.review(now)

    def note(self, result: Settled, now: float) -> None:
        if self._for_log.passes(result, now):
            log.info("round %d: settled at %s", result.round, _describe(result))
        self._record(result, now, urgent=self._judge_alarm(now))

    def review(self, now: float) -> None:
        """Between results, since one can become healthy, or disputed, where it stands."""
        if self._judge_alarm(now) and (result := self._engine.result):
            self._record(result, now, urgent=True)

    def _record(self, result: Settled, now: float, urgent: bool) -> None:
        if self._config.history:
            ahead = lookahead_of(self._engine, now)
            if self._for_history.passes(result, now, urgent, ahead["margin"] if ahead else None):
                self.history.add(self._config.history, self._status())

    def _judge_alarm(self, now: float) -> bool:
        """True if it has rung, or has changed its state."""
        desk, was_raised = self._desk, self.raised
        before = desk.annunciator.memory.state
        desk.set_clocks(now, time.time())
        signal = desk.review()
        if self.raised != was_raised:
            self.alarm_since, self.alarm_rang = _utc() if self.raised else None, None
        if signal:
            self._ring(signal, has_just_risen=not was_raised, now=now)
        self.alarm_command.keep(self._config, self._for_disk())
        has_changed = before != desk.annunciator.memory.state and (was_raised or self.raised)
        return bool(signal) or has_changed

    def _ring(self, signal: Signal, has_just_risen: bool, now: float) -> None:
        self.alarm_rang = self.alarm_since if has_just_risen or not self.raised else _utc()
        again, mesh = signal.is_again, self._config.mesh.name
        causes = causes_in_words(self.causes, self.watch.levels(), self.blackout())
        news = f"ALARM raised {'again ' * again}by {causes}" if self.raised else "alarm cleared"
        alarm_id = id_in(mesh, signal.alarm)
        own_id = id_in(mesh, signal.ring) if signal.is_raised else f"{alarm_id}-cleared"
        status = {**self._status(), "again": again, "id": own_id, "alarm_id": alarm_id}
        figures = [_describe(result)] if (result := self._engine.result) else []
        if ahead := lookahead_of(self._engine, now):
            figures.append(f"margin {ahead['margin']:.1%}")
        log.warning("%s: %s", news, ", ".join(figures))
        self.alarm_command.fire(self._config, status, record=self._for_disk())

    def _for_disk(self) -> AlarmRecord:
        watch, notes = self.watch, self.watch.notes()
        parts = (SUMS,) * bool(notes.keys() - {MARGIN}) + (MARGIN,) * (MARGIN in notes)
        return AlarmRecord(
            self.raised,
            since=self.alarm_since,
            seen_bad=watch.seen_bad,
            parts=parts or None,
            causes=notes,
            blackout=watch.blackout,
            rang=self.alarm_rang,
            lines=self._engine.ends.memory(),
            annunciator=self._desk.annunciator.memory if self.raised else Memory(),
        )


def _utc(ago: float = 0) -> str:
    return (datetime.now(UTC) - timedelta(seconds=ago)).isoformat(timespec="seconds")


def _describe(result: Settled) -> str:
    found = result.estimate
    if found.r_cf is None:
        return f"no power flow over {found.nodes:.0f} nodes"
    text = (
        f"R_CF {found.r_cf:.6f} ± {found.r_cf_stderr:.4f} "
        f"({found.total_mw:.1f} MW of line flows, {found.nodes:.0f} nodes)"
    )
    if found.doubts.disputed and (of_r_cf := found.ranges()[0]):
        text += f", disputed from {of_r_cf[0]:.4f} to {of_r_cf[1]:.4f}"
    if found.stress is not None:
        text += f", stress {found.stress:.4f}"
    for node, line, loading in found.most_loaded[:1]:
        text += f", {line!r} of {node!r} at {loading:.0%}"
    return text
