"""A source that stays connected between polls, and asks its device at each."""

import asyncio
import math
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from node.errors import UserError
from node.sources.base.source import SHARE_OF_DEADLINE
from node.sources.base.stations import StationConfig, StationPoint
from node.sources.base.subscription import Displaced, StandbyBackoff, Subscription
from node.sources.base.values import Value
from node.system import clock
from node.system.tasks import until_one_ends, wait_at_most

# A device that hangs up later than this after an answer may only dislike an idle link.
_IDLE_SECONDS = 6.0


class Polled(Subscription):
    asks_a_device = True

    def __init__(self, config: StationConfig, points: Sequence[StationPoint], origin: str) -> None:
        super().__init__(config, points, origin)
        self.yielding = StandbyBackoff(config.standby_wait)
        self.answered_at = -math.inf
        self._deadline, self._timeout = config.deadline, config.timeout
        self._is_connected = False
        self._asked_at: float | None = None  # while a poll is under way
        self._usual_seconds = 0.0  # for a whole poll, on this connection
        self._poll_wanted = asyncio.Event()
        self._polled = asyncio.Event()

    @abstractmethod
    def missing_answer(self, limit: str, key: str) -> str:
        """What has not come within that limit, which the config's key sets."""

    def awaited(self) -> str | None:
        if not self._is_connected:
            return "the connection"
        # While a slow device works on one poll, the last one counts, with its age.
        if self._asked_at is None or clock.now() - self._asked_at < 2 * self._usual_seconds:
            return None
        return self.missing_answer(f"the deadline of {self._deadline:g} s", "deadline")

    async def values(self, round_number: int) -> dict[str, Value]:
        if self._is_connected:
            self._polled.clear()
            self._poll_wanted.set()
            await wait_at_most(self._deadline * SHARE_OF_DEADLINE, self._polled)
        return await super().values(round_number)

    async def keep_polling(
        self,
        poll: Callable[[], Awaitable[None]],
        receiving: Coroutine[Any, Any, None],
        hung_up: type[UserError],
    ) -> None:
        """For the life of one connection, which `receiving` ends by raising why."""

        async def polls() -> None:
            while True:
                self._asked_at = asked_at = clock.now()
                await poll()
                self._asked_at, self._usual_seconds = None, clock.now() - asked_at
                self._poll_wanted.clear()
                self._polled.set()
                self.note_in_service()
                await self._poll_wanted.wait()

        self._is_connected, self._asked_at = True, clock.now()
        try:
            await until_one_ends(receiving, polls())
        except TimeoutError:
            waited = self.missing_answer(f"{self._timeout:g} s", "timeout")
            raise UserError(f"gave up on {waited}") from None
        except hung_up as loss:
            if clock.now() - self.answered_at < _IDLE_SECONDS:
                raise Displaced(str(loss), is_certain=False) from None
            raise
        finally:
            self._is_connected, self._usual_seconds, self.answered_at = False, 0.0, -math.inf
            self._polled.set()
