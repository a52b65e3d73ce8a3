"""Lines written into the config."""

from collections.abc import Iterable

from node.config.sources import InlineLine
from node.sources.base import Reading, Source
from protocol.metric import Line


class InlineSource(Source):
    def __init__(self, lines: Iterable[InlineLine]) -> None:
        super().__init__()
        self._lines = tuple(Line(line.id, line.flow_mw, line.limit_mw) for line in lines)

    async def read(self, round_number: int) -> Reading:
        return Reading(self._lines)
