"""Connections that carry ASDUs. hat-drivers numbers, acknowledges and tests them."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from hat.drivers.iec60870 import apci

from node.errors import UserError, cause_of
from node.iec104.transport import MasterSide, OutstationSide, Stream, Watched
from node.network.listener import Listener
from node.network.tls import ServerTls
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
        if self.is_hang_up and transport.tls_failure:
            self.is_hang_up, message = False, cause_of(transport.tls_failure)
        elif self.is_hang_up and transport.ssl_object:
            message = message.replace("our address,", "our address and certificate,")
        elif self.was_stopped:
            message = "the outstation has stopped data transfer"
        elif transport.is_garbled:
            message = "the answer is not IEC 104; check the port, and tls"
        elif is_silent:
            message = "the outstation has stopped answering"
        super().__init__(message)


class Iec104Link:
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


class MasterLink(Iec104Link):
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
    address: Address,
    keep_alive: float,
    timeout: float,
    tls: ssl.SSLContext | None = None,
    server_name: str | None = None,
) -> AsyncIterator[MasterLink]:
    """As a master, with data transfer started."""
    async with asyncio.timeout(timeout):
        reader, writer = await asyncio.open_connection(*address)
    if tls:
        await _secure(writer, tls, server_name or address[0], timeout)
    transport = MasterSide(Stream(reader, writer))
    try:
        try:
            async with asyncio.timeout(timeout):
                await transport.start()
        except Exception as error:
            raise Lost(transport, isinstance(error, TimeoutError)) from None
        yield MasterLink(transport, timeout, keep_alive)
    finally:
        transport.close()


async def _secure(
    writer: asyncio.StreamWriter, tls: ssl.SSLContext, name: str, timeout: float
) -> None:
    try:
        async with asyncio.timeout(timeout):
            await writer.start_tls(tls, server_hostname=name)
    except TimeoutError:
        raise UserError("no answer to the TLS handshake; is this the port for TLS?") from None
    except ConnectionError:
        raise UserError(
            "the outstation hung up in the TLS handshake; is this its port for TLS, and does it "
            "allow our address and certificate?"
        ) from None


@asynccontextmanager
async def listening(
    host: str | None,
    port: int,
    admits: Callable[[str], bool],
    serve: Callable[[Iec104Link], Awaitable[None]],
    tls: ServerTls | None = None,
) -> AsyncIterator[None]:
    """As an outstation. A host that is not admitted is hung up on before a byte is read."""
    serving: set[asyncio.Task[None]] = set()

    async def on_connection(stream: Stream) -> None:
        try:
            # Others may have taken the last places during its handshake.
            if admits(stream.info.remote_addr.host):
                await serve(Iec104Link(OutstationSide(stream), False, _STANDARD_T1, _STANDARD_T3))
        finally:
            stream.async_group.close()

    def begin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        serving.add(task := asyncio.create_task(on_connection(Stream(reader, writer))))
        task.add_done_callback(serving.discard)

    def new_protocol() -> asyncio.Protocol:
        return asyncio.StreamReaderProtocol(asyncio.StreamReader(), begin)

    try:
        async with Listener("iec104", new_protocol, tls, admits).at(host, port):
            yield
    finally:
        for task in serving:
            task.cancel()
        await asyncio.gather(*serving, return_exceptions=True)
