"""Lines written into the config."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from node.schema.fields import MAX_MW, Limit, LineId, Model
from node.sources.base.source import Source
from node.sources.base.values import Reading
from protocol.metric import Line


class InlineLine(Model):
    id: LineId
    flow_mw: Annotated[float, Field(ge=-MAX_MW, le=MAX_MW)]
    limit_mw: Limit


class InlineSource(Source):
    def __init__(self, lines: Iterable[InlineLine]) -> None:
        super().__init__()
        self._lines = tuple(Line(line.id, line.flow_mw, line.limit_mw) for line in lines)

    async def read(self, round_number: int) -> Reading:
        return Reading(self._lines)
