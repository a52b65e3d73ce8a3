"""Lines that another program sends over the status socket."""

from node.errors import UserError
from node.sources.base import Reading, Source
from node.tables.lines import parse_lines
from protocol.metric import Line


class PushSource(Source):
    def __init__(self) -> None:
        super().__init__()
        self._latest: Reading | None = None

    def accept(self, table: str) -> tuple[Line, ...]:
        self._latest = Reading(parse_lines(table, "push"))
        self.changed.set()
        return self._latest.lines

    async def read(self, round_number: int) -> Reading:
        if self._latest is None:
            raise UserError("nothing has been pushed yet")
        return self._latest
