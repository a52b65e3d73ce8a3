"""Lines written into the config."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from node.schema.fields import MAX_MW, Limit, LineId, OnBus
from node.sources.base.source import Source
from node.sources.base.values import Reading
from protocol.metric import Line


class InlineLine(OnBus):
    id: LineId
    flow_mw: Annotated[float, Field(ge=-MAX_MW, le=MAX_MW)]
    limit_mw: Limit

    def line(self) -> Line:
        return Line(self.id, self.flow_mw, self.limit_mw, *self.buses)


class InlineSource(Source):
    def __init__(self, lines: Iterable[InlineLine]) -> None:
        super().__init__()
        self._lines = tuple(each.line() for each in lines)

    async def read(self, round_number: int) -> Reading:
        return Reading(self._lines)
