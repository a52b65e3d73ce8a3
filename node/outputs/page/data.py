"""What the operator's page asks its daemon for. These routes are free to change."""

from datetime import UTC, datetime

from node.outputs.page.trend import Point, Trend
from node.outputs.status import Parts
from node.outputs.status_socket import Status
from node.system import clock
from protocol.health import is_healthy


class PageData:
    def __init__(self, daemon: Parts) -> None:
        self._daemon = daemon
        self._trend = Trend()

    def note_tick(self) -> None:
        engine = self._daemon.engine
        found = engine.result.estimate if engine.result else None
        values = (found.r_cf, found.stress) if found else (None, None)
        self._trend.note(Point(round(clock.now(), 2), *values, is_healthy(engine)))

    def present(self, status: Status) -> Status:
        lines, settings = self._daemon.sampler.lines, self._daemon.engine.settings
        counted = {line.id for line in settings.counted(lines)}
        rows = [[x.id, x.flow_mw, x.limit_mw, x.id in counted, x.bus, x.to_bus] for x in lines]
        # By the clock that gave the time, since a gateway's may be far from the browser's.
        since = status["alarm_since"]
        age = since and datetime.now(UTC).timestamp() - datetime.fromisoformat(since).timestamp()
        return status | {"lines": rows, "estimator": settings.estimator, "alarm_age_s": age}

    def trend(self) -> list[Point]:
        return list(self._trend.points)
