"""Connections that carry ASDUs. hat-drivers numbers, acknowledges and tests them."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from hat.drivers import net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci.common import APDUU, ApduFunction
from hat.drivers.iec60870.apci.transport import Transport

from node.errors import UserError
from node.system import clock
from protocol.events import Address

# It logs a traceback for each bad frame. Our callers report a failure once.
logging.getLogger("hat").setLevel(logging.CRITICAL)

_ACKNOWLEDGE_SECONDS = 1.0  # t2
_WINDOWS = {"send_window_size": 12, "receive_window_size": 8}  # the standard's k and w
_QUEUES = {"send_queue_size": 16, "receive_queue_size": 64}
_STANDARD_T1, _STANDARD_T3 = 15.0, 20.0


class _Watched(Transport):  # type: ignore[misc]
    """The library does not tell when a test frame was answered, or why it hung up."""

    heard_at = 0.0
    is_garbled = False

    async def read(self) -> Any:
        try:
            apdu = await super().read()
        except Exception as error:
            self.is_garbled = not isinstance(error, ConnectionError)
            raise
        self.heard_at = clock.now()
        return apdu


class Link:
    def __init__(self, transport: _Watched, is_master: bool, t1: float, t3: float) -> None:
        self._transport, self._t1 = transport, t1
        self._connection = apci.Connection(
            transport, is_master, t1, _ACKNOWLEDGE_SECONDS, t3, **_WINDOWS, **_QUEUES
        )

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

    def _lost(self) -> UserError:
        return _why_lost(self._transport, clock.now() - self.heard_at >= self._t1)


def _why_lost(transport: _Watched, is_silent: bool) -> UserError:
    if transport.is_garbled:
        return UserError("the answer is not IEC 104; check the port")
    if is_silent:
        return UserError("the outstation has stopped answering")
    return UserError("the outstation hung up; does it allow our address, and one more master?")


@asynccontextmanager
async def connected(address: Address, keep_alive: float, timeout: float) -> AsyncIterator[Link]:
    """As a master, with data transfer started."""
    async with asyncio.timeout(timeout):
        transport = _Watched(await net.connect(net.TcpAddress(*address)))
    try:
        try:
            async with asyncio.timeout(timeout):
                await _start_data_transfer(transport)
        except Exception as error:
            raise _why_lost(transport, isinstance(error, TimeoutError)) from None
        yield Link(transport, True, timeout, keep_alive)
    finally:
        transport.close()


async def _start_data_transfer(transport: _Watched) -> None:
    await transport.write(APDUU(ApduFunction.STARTDT_ACT))
    while (apdu := await transport.read()) != APDUU(ApduFunction.STARTDT_CON):
        if apdu == APDUU(ApduFunction.TESTFR_ACT):
            await transport.write(APDUU(ApduFunction.TESTFR_CON))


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
                await serve(Link(_Watched(connection), False, _STANDARD_T1, _STANDARD_T3))
        finally:
            connection.close()

    server = await net.listen(on_connection, net.TcpAddress(host, port), bind_connections=True)
    try:
        yield
    finally:
        server.close()
        await asyncio.wait([asyncio.ensure_future(server.wait_closed())], timeout=1)
