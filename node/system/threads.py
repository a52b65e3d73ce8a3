"""Blocking calls that may never return, such as a lookup or a read from a dead mount."""

import asyncio
import contextlib
import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class OneCallAtATime:
    """Runs each call on one thread that cannot hold up exit, and that ends with this object."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], None] | None] | None = None
        self.is_busy = False

    async def run(self, call: Callable[[], T]) -> T:
        if self.is_busy:
            raise TimeoutError("the previous attempt has still not returned")
        loop = asyncio.get_running_loop()
        outcome: asyncio.Future[T] = loop.create_future()

        def hand_back(settle: Callable[[Any], None], value: Any) -> None:
            if not outcome.done():
                settle(value)

        def work() -> None:
            result: tuple[Callable[[Any], None], Any]
            try:
                result = outcome.set_result, call()
            except Exception as error:
                result = outcome.set_exception, error
            self.is_busy = False
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                loop.call_soon_threadsafe(hand_back, *result)

        if self._calls is None:
            calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
            threading.Thread(target=_serve, args=[calls], daemon=True).start()
            weakref.finalize(self, calls.put, None)
            self._calls = calls
        self.is_busy = True
        self._calls.put(work)
        return await outcome


def _serve(calls: SimpleQueue[Callable[[], None] | None]) -> None:
    while work := calls.get():
        work()
        del work  # it holds the caller, whose end is ours
