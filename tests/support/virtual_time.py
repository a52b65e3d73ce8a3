"""An event loop on a virtual clock, whose connections are socket pairs within the process."""

import asyncio
import inspect
import selectors
import socket
import time
from types import SimpleNamespace
from unittest.mock import patch


class _End(socket.socket):
    def getsockname(self):
        return "127.0.0.1", 1

    getpeername = getsockname


class _Skipping(selectors.DefaultSelector):
    now = 1000.0

    def select(self, timeout=None):
        if not (ready := super().select(0)):
            assert timeout is not None, "everything waits for ever"
            self.now += timeout and timeout + 1e-7
        self.now += 1e-7
        return ready


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._skipping, self._listeners = _Skipping(), {}
        super().__init__(self._skipping)

    def time(self):
        return self._skipping.now

    async def create_server(self, factory, host, port, **_):
        port = port or 1000 + len(self._listeners)
        self._listeners[port] = factory
        end = SimpleNamespace(getsockname=lambda: (host, port))
        return SimpleNamespace(sockets=[end], close=lambda: self._listeners.update({port: None}))

    async def create_connection(self, factory, host, port, **_):
        if not (listener := self._listeners.get(port)):
            raise ConnectionRefusedError(111, "Connection refused")
        near, far = (_End(fileno=each.detach()) for each in socket.socketpair())
        await self.connect_accepted_socket(listener, far)
        return await super().create_connection(factory, sock=near)


def on_virtual_time(work):
    """Runs a coroutine. Both the monotonic and the wall clock follow the loop's."""
    with asyncio.Runner(loop_factory=_Loop) as runner:
        loop = runner.get_loop()
        with (
            patch.object(time, "clock_gettime", lambda _: loop.time()),
            patch.object(time, "time", lambda: 1_800_000_000 + loop.time()),
        ):
            return runner.run(work)


def virtual(test):
    """Makes an async test run on virtual time."""

    def run(*arguments, **keys):
        on_virtual_time(test(*arguments, **keys))

    run.__signature__ = inspect.signature(test)
    return run


def now():
    return asyncio.get_running_loop().time()
