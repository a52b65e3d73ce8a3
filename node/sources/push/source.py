"""Lines that another program sends over the status socket."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

from node.errors import UserError
from node.sources.base.freshness import LatestValues
from node.sources.base.source import PointSource, Source
from node.sources.base.values import BadValue, SomeValues, Value, reading_of
from node.sources.tables.layout import PushConfig
from node.sources.tables.table_values import salvage_snapshot
from node.system import clock
from protocol.metric import Line


class _Push(NamedTuple):
    text: str
    origin: str
    decimal: str | None
    at: float


class PushSource(PointSource):
    takes_pushes = True

    def __init__(self, config: PushConfig | None = None) -> None:
        self._config = config or PushConfig(kind="push")
        super().__init__(self._config, self._config.points)
        self._push: _Push | None = None
        self._latest: Mapping[str, Value] = {}
        self._freshness: LatestValues[str, Value] = LatestValues()
        self._failure: str | None = "nothing has been pushed yet"

    def accept_file(self, text: str, origin: str, decimal: str | None) -> tuple[Line, ...]:
        return self._take(_Push(text, origin, decimal, clock.now()))

    def take_over(self, old: Source) -> None:
        for part in old.parts():
            if isinstance(part, PushSource) and part._push:
                with contextlib.suppress(UserError):  # the new config reads another layout
                    self._take(part._push)

    async def values(self, round_number: int) -> dict[str, Value]:
        if self._failure:
            raise SomeValues(self._failure, self._latest)
        return dict(self._latest)

    def _take(self, push: _Push) -> tuple[Line, ...]:
        layout = self._config.model_copy(update={"decimal": push.decimal or self._config.decimal})
        snapshot = salvage_snapshot(push.text, push.origin, layout, self.serving)
        if snapshot.failure and not isinstance(snapshot.failure, BadValue):
            raise snapshot.failure
        values: dict[str, Value] = {}
        try:
            values = snapshot.values(push.at, self._freshness)
            lines = self._own_lines(values)
        except BadValue as error:
            # Unlike a garbled push, this is news: the values before it are no longer the latest.
            self._store(push, error.rest if isinstance(error, SomeValues) else values, str(error))
            raise
        self._store(push, values, None)
        return lines

    def _own_lines(self, values: dict[str, Value]) -> tuple[Line, ...]:
        """Those that need nothing from another source."""
        points = [each for each in self.points if each.serving_ids <= values.keys()]
        elsewhere = {each.id for each in self.points} - {each.id for each in points}
        needed = {name for each in points for name in each.serving_ids}
        left_out = elsewhere | (self.serving - needed)
        own = {name: value for name, value in values.items() if name not in left_out}
        return reading_of(points, own, self._implausible_above).lines

    def _store(self, push: _Push, values: Mapping[str, Value], failure: str | None) -> None:
        self._push, self._latest, self._failure = push, values, failure
        self.changed.set()
