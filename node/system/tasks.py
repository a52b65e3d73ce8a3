"""Work that must not hold up the event loop: tasks side by side, a bounded queue, and a thread."""

import asyncio
import contextlib
import threading
import weakref
from collections.abc import Callable, Coroutine
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")


async def until_one_ends(*works: Coroutine[Any, Any, None]) -> None:
    """Raises what it raised. A TaskGroup of Python 3.11 would leave its caller half cancelled."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def wait_at_most(seconds: float, event: asyncio.Event) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


class Backlog(Generic[T]):
    """When it is full the oldest item goes, so the latest word always gets through."""

    def __init__(self, size: int) -> None:
        self._queue: asyncio.Queue[T] = asyncio.Queue(size)

    def add(self, item: T) -> None:
        if self._queue.full():
            self._queue.get_nowait()
        self._queue.put_nowait(item)

    async def take(self) -> T:
        return await self._queue.get()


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
