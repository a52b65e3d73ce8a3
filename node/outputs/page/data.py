"""What the operator's page asks its daemon for. These routes are free to change."""

from node.outputs.page.trend import Point, Trend
from node.outputs.status import Parts
from node.outputs.status_socket import Status
from node.system import clock
from protocol.health import is_healthy
from protocol.metric import counted_lines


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
        counted = set(counted_lines(lines, settings.min_flow_mw, settings.min_flow_fraction))
        rows = [[x.id, x.flow_mw, x.limit_mw, x in counted] for x in lines]
        return status | {"lines": rows, "estimator": settings.estimator}

    def trend(self) -> list[Point]:
        return list(self._trend.points)
