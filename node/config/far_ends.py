"""`far_ends`: who meters the other end of each of a node's lines."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, Field

from node.schema.fields import MAX_LINES, BusName, LineId, Model, Name, distinct_ids
from protocol.pairing import MAX_SHARED_LINES, FarEnd


class FarEndConfig(Model):
    id: LineId
    node: Name
    their_lines: Annotated[int, Field(ge=1, le=MAX_LINES)]
    their_id: LineId | None = None
    their_bus: BusName | None = None

    def far_end(self, bus: str = "") -> FarEnd:
        return FarEnd(
            self.id, self.node, self.their_lines, self.their_id, self.their_bus or "", bus
        )


def _consistent(far_ends: list[FarEndConfig]) -> list[FarEndConfig]:
    distinct_ids(far_ends)
    shared = Counter(each.node for each in far_ends)
    lines_of = {each.node: each.their_lines for each in far_ends}
    there = Counter((each.node, each.their_id or each.id) for each in far_ends)
    for each in far_ends:
        node, count = each.node, shared[each.node]
        if each.their_lines != lines_of[node]:
            raise ValueError(
                f"{node!r} has both {each.their_lines} and {lines_of[node]} as their_lines; "
                "give the number of all its lines"
            )
        if count > each.their_lines:
            raise ValueError(
                f"{count} lines lead to {node!r}, but their_lines is {each.their_lines}"
            )
        if count > MAX_SHARED_LINES:
            raise ValueError(f"{count} lines lead to {node!r}; the limit is {MAX_SHARED_LINES}")
        if there[node, each.their_id or each.id] > 1:
            raise ValueError(f"two lines end at {each.their_id or each.id!r} of {node!r}")
    return far_ends


FarEnds = Annotated[list[FarEndConfig], Field(max_length=MAX_LINES), AfterValidator(_consistent)]


def check_against(name: str, far_ends: Sequence[FarEndConfig], ids: Sequence[str] | None) -> None:
    """`ids` are those of the node's lines, if its config lists them all."""
    for each in far_ends:
        if each.node == name:
            raise ValueError(f"far_ends: {each.id!r} leads to this node itself; remove it")
        if ids is not None and each.id not in ids:
            raise ValueError(f"far_ends: this node has no line {each.id!r}; correct or remove it")
