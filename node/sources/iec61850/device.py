"""A device's variables: their shapes, and their values in as few requests as it allows."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from node.sources.iec61850.association import Association
from node.sources.iec61850.mms import Refused, Shape, named
from node.sources.iec61850.references import Variable
from node.system import clock

# In bytes: what a message has besides its variables, and a name besides its letters.
_HEADER, _NAME_HEADER = 32, 16
_USUAL_VALUE = 12
CHANGED = "is not built as the device has described it"


class Batching:
    """How many variables a device takes in one read. It outlasts an association."""

    def __init__(self) -> None:
        self.most = 64
        self.proven = 0

    def note_failure(self, count: int) -> None:
        self.most = max(min(self.most, (count + 1) // 2), self.proven, 1)


class Answers(NamedTuple):
    asked_at: float
    data: dict[Variable, Any]  # text says why there is none


class Device:
    def __init__(self, association: Association, batching: Batching) -> None:
        self._association, self._batching = association, batching
        self._describes_parts = False
        self._nodes: dict[Variable, Shape] = {}

    def forget(self) -> None:
        self._nodes.clear()

    async def shape_of(self, variable: Variable) -> Shape:
        """None if it has no such structure. Raises Refused if that is not certain.

        Some devices describe only whole logical nodes. In others, those are too large for it.
        """
        node = Variable(variable.device, variable.path[:1])
        if node not in self._nodes:
            try:
                shape = await self._association.describe(variable)
            except Refused as refusal:
                if not self._describes_parts:
                    with contextlib.suppress(Refused):
                        self._nodes[node] = await self._association.describe(node)
                if node not in self._nodes:
                    if refusal.is_absent:
                        return None
                    raise
            else:
                self._describes_parts = True
                return shape
        shape = self._nodes[node]
        for name in variable.path[1:]:
            shape = (shape or {}).get(name)
        return shape

    async def read(self, shapes: Mapping[Variable, Shape]) -> Answers:
        asked_at, left = clock.now(), list(shapes)
        data: dict[Variable, Any] = {}
        while left:
            batch = left[: self._fitting(left, shapes)]
            data |= await self._read(batch)
            del left[: len(batch)]
        for variable, value in data.items():
            try:
                data[variable] = value if isinstance(value, str) else named(value, shapes[variable])
            except ValueError:
                data[variable] = CHANGED
        return Answers(asked_at, data)

    def _fitting(self, variables: list[Variable], shapes: Mapping[Variable, Shape]) -> int:
        request = answer = _HEADER
        for count, each in enumerate(variables[: self._batching.most]):
            request += len(each.device) + len(each.item) + _NAME_HEADER
            answer += _size_of(shapes[each])
            if max(request, answer) > self._association.max_pdu:
                return max(count, 1)
        return self._batching.most

    async def _read(self, batch: list[Variable]) -> dict[Variable, Any]:
        """A refusal may be for the number of variables, or for one of them."""
        try:
            values = await self._association.read(batch)
        except Refused as refusal:
            if len(batch) == 1:
                return {batch[0]: f"cannot be read: {refusal}"}
            self._batching.note_failure(len(batch))
            half = len(batch) // 2
            return await self._read(batch[:half]) | await self._read(batch[half:])
        except BaseException:  # too many can also make it hang up, or fall silent
            self._batching.note_failure(len(batch))
            raise
        self._batching.proven = max(self._batching.proven, len(batch))
        return dict(zip(batch, values, strict=True))


def _size_of(shape: Shape) -> int:
    return _USUAL_VALUE if shape is None else 4 + sum(map(_size_of, shape.values()))
