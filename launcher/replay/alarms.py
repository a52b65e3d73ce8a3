"""The daemon's own alarm, shown recorded figures in place of a mesh's."""

import numpy as np

from launcher.lookahead.verdicts import verdict_of
from launcher.replay.judging import Judged
from node.network.keys import new_key
from protocol.alarm.watch import MARGIN, Alarm, Watch, limits_of
from protocol.engine import Engine, State
from protocol.events import Settled
from protocol.result.estimate import Estimate
from protocol.result.power import Parting, Transfer, sudden_seconds
from protocol.settings import Settings, Thresholds

_SETTINGS = Settings(1, estimator="tally")
_NO_ADVICE: Judged = {"relief": [], "last_resort": []}


def ample_margin(thresholds: Thresholds) -> float:
    """Over this, a margin's size makes no difference to the alarm."""
    return round(max(limits_of(MARGIN, thresholds)[1] - 1, 0) + 0.00005001, 4)


class _Recording(Engine):
    """A mesh of one node, which reads the whole grid."""

    shown: Settled | None = None

    @property
    def result(self) -> Settled | None:
        return self.shown

    @property
    def state(self) -> State:
        return State.SETTLED


class RecordedAlarm:
    def __init__(self, thresholds: Thresholds) -> None:
        self._engine = _Recording(_SETTINGS, [new_key()], np.random.default_rng(0), 0.0)
        self._watch = Watch(self._engine, Alarm(**thresholds._asdict()))
        self._bits: dict[str, int] = {}  # by line
        self._transfers: list[tuple[float, float]] = []  # within the window of a blackout

    def review(self, judged: Judged, now: float) -> Judged:
        """The alarm's keys. A time with no figures leaves it as it is."""
        if judged["total_mw"] is not None:
            self._show(judged, now)
            self._watch.review(now)
        alarm = self._watch.alarm
        held_by = self._watch.held_by if judged["total_mw"] is not None else "nothing is known"
        return {
            "alarm": alarm.raised,
            "alarm_causes": list(alarm.causes),
            "alarm_held_by": held_by if alarm.raised else None,
        }

    def _show(self, judged: Judged, now: float) -> None:
        # Between times that are further apart, a fall cannot be told from the day's curve.
        recent = [x for x in self._transfers if now - x[0] <= sudden_seconds(_SETTINGS.tick)]
        self._transfers = [*recent, (now, judged["transfer_mw"])]
        silent = {*judged["unread"], *judged["held"]}
        unchecked = sum(1 << self._bits.setdefault(each, len(self._bits)) for each in silent)
        found = Estimate(
            judged["r_cf"],
            r_cf_stderr=0.0,
            total_mw=judged["total_mw"],
            nodes=1,
            nodes_relative_stderr=0.0,
            readings_missing=False,
            exact=True,
            stress=judged["stress"],
            roster=1,
            unchecked=unchecked,
            transfer=Transfer(judged["transfer_mw"], self._transfers[0][1]),
            parting=Parting(),
            may_have_shed=False,
        )
        self._engine.shown = Settled(found, 0, now, now, now)
        known = {"margin": over} if (over := judged.get("margin_over")) is not None else {}
        verdict = verdict_of(judged | _NO_ADVICE | known, 0, 1, "replay", len(silent))
        assert self._engine.surveyor
        self._engine.surveyor.board.publish(verdict, now, now)
