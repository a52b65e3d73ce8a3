"""What follows from a result: the alarm, and lines in the log and the history."""

import logging
from collections.abc import Callable
from pathlib import Path

from node.config.node import NodeConfig
from node.outputs.alarm_command import AlarmCommand
from node.outputs.history import History
from node.outputs.status import is_covered
from node.outputs.status_socket import Status
from node.outputs.thinning import Thinning
from protocol.alarm import Alarm, Damper
from protocol.engine import Engine, State
from protocol.events import Settled
from protocol.methods import traits_of

log = logging.getLogger(__name__)

# In ticks: the least time between lines that bring news, and the most between any two.
_LOG_SPACING = 30, 900
_HISTORY_SPACING = 10, 60


class Reporter:
    def __init__(
        self, config: NodeConfig, engine: Engine, folder: Path, status: Callable[[], Status]
    ) -> None:
        mesh = config.mesh
        self.alarm = Alarm(mesh.threshold, mesh.hysteresis, stress_threshold=mesh.stress_threshold)
        self.history = History()
        self.alarm_command = AlarmCommand(folder)
        self._config = config
        self._engine = engine
        self._status = status
        # Results that come one for each change are all news, and there may be no next one.
        tick = engine.settings.tick if traits_of(engine.settings).streams else 0
        self._damper = Damper(tick)
        self._for_log = Thinning(*(ticks * tick for ticks in _LOG_SPACING))
        self._for_history = Thinning(*(ticks * tick for ticks in _HISTORY_SPACING))

    def problems(self) -> list[str]:
        command = self.alarm_command
        found = self.history.problem, command.problem, command.record_problem
        return [problem for problem in found if problem]

    def resume(self) -> None:
        self.alarm.raised = self.alarm_command.resume(self._config)
        if self.alarm.raised:
            log.warning("the alarm is still raised from before this start")

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._config = config
        self.alarm.threshold, self.alarm.hysteresis = config.mesh.threshold, config.mesh.hysteresis
        self.alarm.stress_threshold = config.mesh.stress_threshold
        if self._engine.result:
            self._judge_alarm(self._engine.result, now)

    def note(self, result: Settled, now: float) -> None:
        if self._for_log.passes(result, now):
            log.info("round %d: settled at %s", result.round, _describe(result))
        alarm_changed = self._judge_alarm(result, now)
        if self._config.history and self._for_history.passes(result, now, urgent=alarm_changed):
            self.history.add(self._config.history, self._status())

    def _judge_alarm(self, result: Settled, now: float) -> bool:
        engine = self._engine
        # A node on its own knows nothing about the grid.
        is_alone = engine.state == State.ISOLATED and result.estimate.nodes < 1.5
        if result.estimate.torn or is_alone:
            return False
        doubtful = not is_covered(engine) or engine.method.late
        alarm, found = self.alarm, result.estimate
        if changed := self._damper.judge(alarm, found.r_cf, doubtful, now, found.stress):
            news = f"ALARM raised by {_causes(alarm)}" if alarm.raised else "alarm cleared"
            log.warning("%s: %s", news, _describe(result))
            self.alarm_command.fire(self._config, self._status())
        return changed


def _causes(alarm: Alarm) -> str:
    words = {
        "r_cf": f"R_CF under {alarm.threshold}",
        "stress": f"stress over {alarm.stress_threshold}",
    }
    return " and ".join(words[cause] for cause in alarm.causes)


def _describe(result: Settled) -> str:
    found = result.estimate
    if found.r_cf is None:
        return f"no power flow over {found.nodes:.0f} nodes"
    text = (
        f"R_CF {found.r_cf:.6f} ± {found.r_cf_stderr:.4f} "
        f"({found.total_mw:.1f} MW, {found.nodes:.0f} nodes)"
    )
    if found.stress is not None:
        text += f", stress {found.stress:.4f}"
    for node, line, loading in found.most_loaded[:1]:
        text += f", {line!r} of {node!r} at {loading:.0%}"
    return text
