"""The interface behind which every kind of measurement source sits."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from node import clock
from node.errors import UserError
from protocol.metric import Line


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

    async def close(self) -> None:  # noqa: B027 - most sources hold nothing open
        """Release connections."""


async def read_within(source: Source, round_number: int, deadline: float) -> Reading:
    try:
        async with asyncio.timeout(deadline):
            return await source.read(round_number)
    except TimeoutError:
        raise UserError(
            f"the source gave no reading within its deadline of {deadline:g} s"
        ) from None
