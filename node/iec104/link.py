"""Connections that carry ASDUs. hat-drivers numbers, acknowledges and tests them."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from hat.drivers import net
from hat.drivers.iec60870 import apci

from node.errors import UserError
from node.iec104.transport import MasterSide, OutstationSide, Watched
from node.system import clock
from protocol.events import Address

# It logs a traceback for each bad frame. Our callers report a failure once.
logging.getLogger("hat").setLevel(logging.CRITICAL)

_ACKNOWLEDGE_SECONDS = 1.0  # t2
_WINDOWS = {"send_window_size": 12, "receive_window_size": 8}  # the standard's k and w
_QUEUES = {"send_queue_size": 16, "receive_queue_size": 64}
_STANDARD_T1, _STANDARD_T3 = 15.0, 20.0


class Lost(UserError):
    """The connection has ended."""

    def __init__(self, transport: Watched, is_silent: bool) -> None:
        self.was_stopped = transport.was_stopped
        self.is_hang_up = not (self.was_stopped or transport.is_garbled or is_silent)
        message = "the outstation hung up; does it allow our address, and one more master?"
        if self.was_stopped:
            message = "the outstation has stopped data transfer"
        elif transport.is_garbled:
            message = "the answer is not IEC 104; check the port"
        elif is_silent:
            message = "the outstation has stopped answering"
        super().__init__(message)


class Link:
    def __init__(self, transport: Watched, is_master: bool, t1: float, t3: float) -> None:
        self._transport, self._t1 = transport, t1
        # An outstation with a small k sends nothing more until it is acknowledged.
        t2 = 0 if is_master else _ACKNOWLEDGE_SECONDS
        self._connection = apci.Connection(transport, is_master, t1, t2, t3, **_WINDOWS, **_QUEUES)

    @property
    def heard_at(self) -> float:
        return self._transport.heard_at

    @property
    def is_started(self) -> bool:
        return bool(self._connection.is_enabled)

    async def send(self, asdu: bytes) -> None:
        try:
            await self._connection.send(asdu)
        except ConnectionError:
            raise self._lost() from None

    async def receive(self) -> bytes:
        try:
            return bytes(await self._connection.receive())
        except ConnectionError:
            raise self._lost() from None

    def _lost(self) -> Lost:
        return Lost(self._transport, clock.now() - self.heard_at >= self._t1)


class MasterLink(Link):
    def __init__(self, transport: MasterSide, t1: float, t3: float) -> None:
        super().__init__(transport, True, t1, t3)
        self.sent_after = clock.now()  # the latest ASDU left the outstation no sooner
        self._master = transport

    async def receive(self) -> bytes:
        asdu = await super().receive()
        self.sent_after = self._master.sent_after.popleft()
        return asdu

    async def test(self) -> None:
        try:
            await self._master.test()
        except ConnectionError:
            raise self._lost() from None


@asynccontextmanager
async def connected(
    address: Address, keep_alive: float, timeout: float
) -> AsyncIterator[MasterLink]:
    """As a master, with data transfer started."""
    async with asyncio.timeout(timeout):
        transport = MasterSide(await net.connect(net.TcpAddress(*address)))
    try:
        try:
            async with asyncio.timeout(timeout):
                await transport.start()
        except Exception as error:
            raise Lost(transport, isinstance(error, TimeoutError)) from None
        yield MasterLink(transport, timeout, keep_alive)
    finally:
        transport.close()


@asynccontextmanager
async def listening(
    host: str | None,
    port: int,
    admits: Callable[[str], bool],
    serve: Callable[[Link], Awaitable[None]],
) -> AsyncIterator[None]:
    """As an outstation. A host that is not admitted is hung up on before a byte is read."""

    async def on_connection(connection: Any) -> None:
        try:
            if admits(connection.info.remote_addr.host):
                await serve(Link(OutstationSide(connection), False, _STANDARD_T1, _STANDARD_T3))
        finally:
            connection.close()

    server = await net.listen(on_connection, net.TcpAddress(host, port), bind_connections=True)
    try:
        yield
    finally:
        server.close()
        await asyncio.wait([asyncio.ensure_future(server.wait_closed())], timeout=1)
