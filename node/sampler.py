"""Reading the source at each round and between rounds, and deciding what the mesh is told."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import Literal

from node import clock
from node.change_filter import ChangeFilter
from node.config.sources import Measured
from node.errors import UserError
from node.sources import open_source
from node.sources.base import Reading, checked_read
from protocol.metric import Contribution
from protocol.settings import Settings

log = logging.getLogger(__name__)

Quality = Literal["good", "held", "none"]
_POLL_TICKS = 5


class Sampler:
    def __init__(
        self,
        measured: Measured,
        settings: Settings,
        offer: Callable[[Contribution | None], None],
    ) -> None:
        self.source = open_source(measured)
        self.kind = measured.source.kind if measured.source else "inline"
        self.reading: Reading | None = None  # the last good one
        self.error: str | None = None
        self.offered: Contribution | None = None
        self._policy = policy = measured.policy
        self._settings = settings
        usual_poll = _POLL_TICKS * settings.tick if measured.source else settings.round
        self._poll = policy.poll or usual_poll
        self._max_age = policy.max_age_in(settings)
        self._filter = ChangeFilter(policy, settings)
        self._offer = offer
        self._round = 0
        self._offered_round: int | None = None

    @property
    def age(self) -> float | None:
        return clock.now() - self.reading.taken_at if self.reading else None

    @property
    def quality(self) -> Quality:
        if self.age is None or self.age > self._max_age:
            return "none"
        return "held" if self.error else "good"

    def start_round(self, round_number: int) -> None:
        self._round = round_number
        self.source.changed.set()

    async def run(self) -> None:
        try:
            while True:
                self.source.changed.clear()
                round_number = self._round
                await self._read(round_number)
                if round_number == self._round:
                    self._tell_mesh()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._time_to_next_read()):
                        await self.source.changed.wait()
        finally:
            await self.source.close()

    def _time_to_next_read(self) -> float:
        if self.offered is None or self.age is None:
            return self._poll
        return min(self._poll, max(self._max_age - self.age, 0) + 0.01)

    async def _read(self, round_number: int) -> None:
        error = None
        try:
            self.reading = await checked_read(
                self.source, round_number, self._policy, self._settings
            )
        except UserError as failure:
            error = str(failure)
        except Exception as failure:
            # The whole mesh waits for our word each round, so a library's bug must not end us.
            error = f"the source failed unexpectedly: {failure!r}"
        if error and not self.error:
            log.warning("no new reading: %s", error)
        elif self.error and not error:
            log.info("the source is giving readings again")
        self.error = error

    def _tell_mesh(self) -> None:
        lines = self.reading.lines if self.reading and self.quality != "none" else None
        new_round = self._offered_round != self._round
        if new_round or (lines is None) != (self.offered is None):
            if lines is None and self.offered is not None:
                log.warning("withdrawing our contribution; still relaying")
            self._filter.start_round(lines or ())
        elif lines is not None and self._filter.passes(lines, clock.now()):
            log.info("the reading has changed; telling the mesh before the next round")
        else:
            return
        self._offered_round = self._round
        self.offered = None if lines is None else self._filter.contribution(lines)
        self._offer(self.offered)
