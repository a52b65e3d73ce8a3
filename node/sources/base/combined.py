"""Several sources that give one reading together."""

from collections.abc import Sequence

from node.sources.base.policy import SourcePolicy
from node.sources.base.source import PointSource, Source, side_by_side
from node.sources.base.values import Value
from protocol.metric import Line


class CombinedSource(PointSource):
    def __init__(self, policy: SourcePolicy, parts: Sequence[PointSource]) -> None:
        super().__init__(policy, [point for part in parts for point in part.points])
        self._parts = parts
        for part in parts:
            part.serving = self.serving
        for each in self.parts():
            each.changed = self.changed

    async def values(self, round_number: int) -> dict[str, Value]:
        return await side_by_side(part.values(round_number) for part in self._parts)

    def accept_file(self, text: str, origin: str, decimal: str | None) -> tuple[Line, ...]:
        for part in self._parts:
            if part.takes_pushes:
                return part.accept_file(text, origin, decimal)
        return super().accept_file(text, origin, decimal)

    def parts(self) -> Sequence[Source]:
        return [each for part in self._parts for each in part.parts()]

    def take_over(self, old: Source) -> None:
        for part in self._parts:
            part.take_over(old)

    async def close(self) -> None:
        for part in self._parts:
            await part.close()
