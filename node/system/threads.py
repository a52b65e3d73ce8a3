"""Blocking calls that may never return, such as a lookup or a read from a dead mount."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class OneCallAtATime:
    """Runs each call on a thread that cannot hold up exit, and never piles threads up."""

    def __init__(self) -> None:
        self._running: Future[Any] | None = None

    async def run(self, call: Callable[[], T]) -> T:
        if self._running and not self._running.done():
            raise TimeoutError("the previous attempt has still not returned")
        outcome: Future[T] = Future()
        outcome.set_running_or_notify_cancel()
        self._running = outcome

        def work() -> None:
            try:
                outcome.set_result(call())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return await asyncio.wrap_future(outcome)
