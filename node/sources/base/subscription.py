"""Sources that stay connected: those that are told their values, and those that poll."""

import asyncio
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from node.errors import UserError, cause_of
from node.sources.base.freshness import LatestValues
from node.sources.base.points import Point, SourcePolicy
from node.sources.base.source import SHARE_OF_DEADLINE, PointSource
from node.sources.base.stations import StationConfig, StationPoint
from node.sources.base.values import Value, whole
from node.system import clock
from node.system.tasks import until_one_ends, wait_at_most

# A station that restarts hangs up once. One that two masters fight over does so again and again.
_STRIKES, _WITHIN_SECONDS = 3, 300.0
_MOST_DOUBLINGS = 4
_RECONNECT_SECONDS = (0.25, 5.0)
# An attempt that has lasted this long says more than the failure before it.
_SLOW_SECONDS = 2
# A device that hangs up later than this after an answer may only dislike an idle link.
_IDLE_SECONDS = 6.0


class Displaced(UserError):
    """Another master may have taken our place."""

    def __init__(self, message: str, is_certain: bool) -> None:
        super().__init__(message)
        self.is_certain = is_certain


class StandbyBackoff:
    """Leaving a station to its control centre, when the two of us cannot both have it."""

    def __init__(self, first_wait: float) -> None:
        self._first_wait = first_wait
        self._strikes: deque[float] = deque(maxlen=_STRIKES)
        self._back_at = -math.inf
        self._doublings = 0

    def wait_after(self, loss: Displaced, now: float) -> float | None:
        """For how long to stay away. None if this may yet be chance."""
        self._strikes.append(now)
        is_again = now - self._back_at < _WITHIN_SECONDS
        is_often = len(self._strikes) == _STRIKES and now - self._strikes[0] < _WITHIN_SECONDS
        if not (loss.is_certain or is_again or is_often):
            return None
        self._doublings = min(self._doublings + 1, _MOST_DOUBLINGS) if is_again else 0
        wait = self._first_wait * (1 << self._doublings)
        self._back_at = now + wait
        return wait


class Subscription(PointSource):
    def __init__(self, policy: SourcePolicy, points: Sequence[Point], origin: str) -> None:
        super().__init__(policy, points)
        self.origin = origin
        self.latest: LatestValues[str, Value] = LatestValues()
        self.yielding: StandbyBackoff | None = None  # for a station that other masters may need
        self._first_wait = policy.deadline * SHARE_OF_DEADLINE
        self._handed: dict[str, Value | str] = {}  # at the latest read
        # Several lines that each move by less than the deadband can pass it together.
        self._worth_a_read = policy.deadband / 5
        self._failure: str | None = None  # of the last connection
        self._is_connecting = self._is_closed = False
        self._began = clock.now()
        self._listening: asyncio.Task[None] | None = None
        self._first_outcome = asyncio.Event()
        self._prodded = asyncio.Event()

    @abstractmethod
    async def listen(self) -> None:
        """Keep one connection, and end by raising why it was lost."""

    @abstractmethod
    def awaited(self) -> str | None:
        """What the connection still waits for. None once it is in service."""

    def latest_of(self, name: str) -> Value | str:
        return self.latest.get(name, "no value has come")

    def note(self, name: str, value: Value | str, stamp: float | None = None) -> None:
        self.latest.note(name, value, stamp)
        have_come = (isinstance(self.latest.get(each.id), Value) for each in self.points)
        if not self._first_outcome.is_set() and all(have_come):
            self.note_in_service()

    def hand_on(self) -> None:
        """After anything has come unasked. A change need not wait for the next poll."""
        if self.hurries and not self.changed.is_set() and any(map(self._has_moved, self._handed)):
            self.changed.set()

    def _has_moved(self, name: str) -> bool:
        old, new = self._handed[name], self.latest_of(name)
        if isinstance(old, str) or isinstance(new, str):
            return isinstance(old, str) != isinstance(new, str)
        return not math.isclose(old.number, new.number, rel_tol=self._worth_a_read)

    def note_in_service(self) -> None:
        """The first read need wait no longer, and earlier failures explain nothing any more."""
        self._failure = None
        self._first_outcome.set()

    async def values(self, round_number: int) -> dict[str, Value]:
        if self._listening is None:
            self._listening = asyncio.create_task(self._stay_connected())
            await wait_at_most(self._first_wait, self._first_outcome)
        if not self._is_connecting or self.awaited():
            is_slow = self._is_connecting and clock.now() - self._began > _SLOW_SECONDS
            cause = f"still waiting for {self.awaited()}"
            if self._failure and not is_slow:
                cause = self._failure
            raise UserError(f"{self.origin}: no connection: {cause}")
        found = self._handed = {point.id: self.latest_of(point.id) for point in self.points}
        return whole(
            {
                name: f"{self.origin}: line {name!r}: {value}" if isinstance(value, str) else value
                for name, value in found.items()
            }
        )

    def try_again(self) -> None:
        self._prodded.set()

    async def close(self) -> None:
        self._is_closed = True  # a library may swallow the cancellation
        if self._listening:
            self._listening.cancel()
            await asyncio.wait([self._listening], timeout=1)

    async def _stay_connected(self) -> None:
        shortest, longest = _RECONNECT_SECONDS
        wait = shortest
        while not self._is_closed:
            self._began, self._is_connecting, away = clock.now(), True, None
            try:
                await self.listen()
            except Exception as error:  # whatever ends a connection, values must not outlive it
                self._failure = cause_of(error)
                if self.yielding and isinstance(error, Displaced):
                    away = self.yielding.wait_after(error, clock.now())
            if away:
                self._failure = (
                    f"{self._failure}; on standby for {away:g} s, so as not to take the link from "
                    "another master. Give gridfly a connection of its own there, then reload"
                )
            # What changed while we were away is lost, so the old values prove nothing.
            self._is_connecting = False
            self.latest.clear()
            self._first_outcome.set()
            wait = shortest if clock.now() - self._began > longest else min(2 * wait, longest)
            self._prodded.clear()
            await wait_at_most(away or wait, self._prodded)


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
