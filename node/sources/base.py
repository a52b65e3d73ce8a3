"""The interface behind which every kind of measurement source sits."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from node import clock
from node.config.devices import Point
from node.config.policy import SourcePolicy
from node.errors import UserError
from node.tables.lines import out_of_range
from protocol.metric import Line
from protocol.settings import Settings


@dataclass(frozen=True)
class Reading:
    """All of a node's lines. There is no partial reading: a missing line would skew R_n."""

    lines: tuple[Line, ...]
    taken_at: float = field(default_factory=clock.now)  # of its oldest part
    raw: Mapping[str, str] = field(default_factory=dict)  # by line, before any scaling


class Source(ABC):
    def __init__(self) -> None:
        # Sources that are told of changes set this, so as not to wait for the next poll.
        self.changed = asyncio.Event()

    @abstractmethod
    async def read(self, round_number: int) -> Reading:
        """The present reading, or a UserError that says why there is none. May be cancelled."""

    def accept(self, table: str) -> tuple[Line, ...]:
        """Take lines that were pushed over the status socket."""
        raise UserError('this node takes no pushes; give it source = { kind = "push" }')

    async def close(self) -> None:  # noqa: B027 - most sources hold nothing open
        """Release connections."""


async def checked_read(
    source: Source, round_number: int, policy: SourcePolicy, settings: Settings
) -> Reading:
    """A reading that came in time and is not too old."""
    try:
        async with asyncio.timeout(policy.deadline):
            reading = await source.read(round_number)
    except TimeoutError:
        raise UserError(f"no reading within the deadline of {policy.deadline:g} s") from None
    if clock.now() - reading.taken_at > (max_age := policy.max_age_in(settings)):
        raise UserError(f"the latest values are older than max_age ({max_age:g} s)")
    return reading


def scaled_line(point: Point, value: float) -> Line:
    line = Line(point.id, value * point.scale * point.sign, point.limit_mw)
    if problem := out_of_range(line):
        raise UserError(f"line {point.id!r}: {problem}")
    return line
