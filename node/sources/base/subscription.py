"""A source that stays connected for ever, and is told its values."""

import asyncio
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Sequence

from node.errors import UserError, cause_of
from node.sources.base.freshness import LatestValues
from node.sources.base.points import Point
from node.sources.base.policy import SourcePolicy
from node.sources.base.source import SHARE_OF_DEADLINE, PointSource
from node.sources.base.values import Value, whole
from node.system import clock
from node.system.tasks import wait_at_most

# A station that restarts hangs up once. One that two masters fight over does so again and again.
_STRIKES, _WITHIN_SECONDS = 3, 300.0
_MOST_DOUBLINGS = 4
_RECONNECT_SECONDS = (0.25, 5.0)
# An attempt that has lasted this long says more than the failure before it.
_SLOW_SECONDS = 2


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
        if not self._first_outcome.is_set() and all(
            isinstance(self.latest.get(each.id), Value) for each in self.points
        ):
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
