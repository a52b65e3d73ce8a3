"""What the operator's page asks its daemon for. These routes are free to change."""

from collections import deque
from datetime import UTC, datetime
from typing import NamedTuple

from node.outputs.sentences import end_in_words
from node.outputs.status import Parts
from node.outputs.status_keys import EventStatus, Reply, Status
from node.outputs.summary import summary_of
from node.system import clock
from protocol.health import is_healthy

_TICKS_PER_POINT = 2
_POINTS = 900
_EVENTS = 200


class TrendPoint(NamedTuple):
    t: float
    r_cf: float | None
    stress: float | None
    healthy: bool
    margin: float | None = None


class Trend:
    """Each point keeps the worst of its ticks, so that no dip falls between two."""

    def __init__(self) -> None:
        self.points: deque[TrendPoint] = deque(maxlen=_POINTS)
        self._ticks = 0

    def note(self, point: TrendPoint) -> None:
        if self._ticks % _TICKS_PER_POINT:
            last = self.points.pop()
            point = TrendPoint(
                last.t,
                min((x for x in (last.r_cf, point.r_cf) if x is not None), default=None),
                max((x for x in (last.stress, point.stress) if x is not None), default=None),
                last.healthy and point.healthy,
                min((x for x in (last.margin, point.margin) if x is not None), default=None),
            )
        self._ticks += 1
        self.points.append(point)


class PageData:
    def __init__(self, daemon: Parts) -> None:
        self._daemon = daemon
        self._trend = Trend()

    def note_tick(self) -> None:
        engine = self._daemon.engine
        found = engine.result.estimate if engine.result else None
        values = (found.r_cf, found.stress) if found else (None, None)
        notice = engine.surveyor and engine.surveyor.board.current(clock.now())
        margin = notice.margin if notice else None
        self._trend.note(TrendPoint(round(clock.now(), 2), *values, is_healthy(engine), margin))

    def present(self, status: Status) -> Reply:
        lines, settings = self._daemon.sampler.lines, self._daemon.engine.settings
        counted = {line.id for line in settings.counted(lines)}
        rows = [[x.id, x.flow_mw, x.limit_mw, x.id in counted, x.bus, x.to_bus] for x in lines]
        # By the clock that gave the time, since a gateway's may be far from the browser's.
        since = status["alarm_since"]
        age = since and datetime.now(UTC).timestamp() - datetime.fromisoformat(since).timestamp()
        return {
            **status,
            "lines": rows,
            "estimator": settings.estimator,
            "alarm_age_s": age,
            "words": summary_of(status),
            "disputed_ends": [list(map(end_in_words, x["ends"])) for x in status["disputed"]],
        }

    def events(self) -> list[EventStatus]:
        return self._daemon.reporter.shift.latest(_EVENTS)

    def trend(self) -> list[TrendPoint]:
        return list(self._trend.points)
