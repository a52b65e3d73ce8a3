"""One connection's frames, with the rules on starting and stopping that hat-drivers lacks."""

import asyncio
import ssl
from collections import deque
from typing import Any

from hat import aio
from hat.drivers import net
from hat.drivers.iec60870.apci.common import APDUI, APDUS, APDUU, ApduFunction
from hat.drivers.iec60870.apci.transport import Transport

from node.network.tls import SHUTDOWN_SECONDS
from node.system import clock

_START, _STARTED = APDUU(ApduFunction.STARTDT_ACT), APDUU(ApduFunction.STARTDT_CON)
_STOP, _STOPPED = APDUU(ApduFunction.STOPDT_ACT), APDUU(ApduFunction.STOPDT_CON)
_TEST, _TESTED = APDUU(ApduFunction.TESTFR_ACT), APDUU(ApduFunction.TESTFR_CON)
_SEQUENCE_STEPS = 1 << 15
_MAX_EARLY_FRAMES = 1024


class Stream:
    """A connection as hat-drivers wants one. Its own would lose the cause of a TLS failure."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.ssl_object = writer.get_extra_info("ssl_object")
        self.tls_failure: ssl.SSLError | None = None
        # A peer that has gone already has no address.
        ends = (writer.get_extra_info(each) or ("::", 0) for each in ("sockname", "peername"))
        self.info = net.TcpConnectionInfo(None, *(net.TcpAddress(*each[:2]) for each in ends))
        self.async_group: Any = aio.Group()
        self.async_group.spawn(aio.call_on_cancel, self._close)
        self._reader, self._writer = reader, writer

    async def readexactly(self, count: int) -> bytes:
        try:
            return await self._reader.readexactly(count)
        except (OSError, EOFError) as error:
            raise self._ended_by(error) from None

    async def write(self, data: bytes) -> None:
        if self._writer.is_closing():
            raise self._ended_by(self._reader.exception())
        self._writer.write(data)
        await self.drain()

    async def drain(self) -> None:
        try:
            await self._writer.drain()
        except OSError as error:
            raise self._ended_by(error) from None

    def _ended_by(self, error: BaseException | None) -> ConnectionError:
        if isinstance(error, ssl.SSLError):
            self.tls_failure = error
        return ConnectionError()

    def _close(self) -> None:
        if not self._writer.is_closing():
            self._writer.close()
            asyncio.get_running_loop().call_later(SHUTDOWN_SECONDS, self._writer.transport.abort)


class Watched(Transport):  # type: ignore[misc]
    """The library does not tell when a test frame was answered, or why it hung up."""

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self.heard_at = 0.0
        self.is_garbled = self.was_stopped = False

    @property
    def tls_failure(self) -> OSError | None:
        """Under TLS 1.3, a server refuses our certificate only after our handshake has ended."""
        return getattr(self._conn, "tls_failure", None)

    async def read(self) -> Any:
        try:
            apdu = await super().read()
        except Exception as error:
            self.is_garbled = not isinstance(error, ConnectionError)
            raise
        self.heard_at = clock.now()
        return apdu


class MasterSide(Watched):
    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        # For each ASDU that is still to be received: a time after which it was sent.
        self.sent_after: deque[float] = deque()
        self._answered_test = clock.now()  # when that was sent
        self._tests: deque[float] = deque()
        self._tested = asyncio.Event()
        self._early: deque[Any] = deque()

    async def start(self) -> None:
        """Data that comes before the confirmation is kept, or the numbering would be off."""
        await self.write(_START)
        while (apdu := await self._next()) != _STARTED:
            if apdu == _TEST:
                await self.write(_TESTED)
            elif isinstance(apdu, APDUI):
                self._early.append(apdu)
                if len(self._early) > _MAX_EARLY_FRAMES:
                    return

    async def test(self) -> None:
        """Ends once a test frame has been answered."""
        self._tested.clear()
        if not self._tests:
            await self.write(_TEST)
        await self._tested.wait()

    async def write(self, apdu: Any) -> None:
        if apdu == _TEST:
            self._tests.append(clock.now())
        await super().write(apdu)

    async def read(self) -> Any:
        apdu = self._early.popleft() if self._early else await self._next()
        if apdu == _TESTED and self._tests:
            self._answered_test = self._tests.popleft()
            self._tested.set()
        elif isinstance(apdu, APDUI) and apdu.data:
            self.sent_after.append(self._answered_test)
        return apdu

    async def _next(self) -> Any:
        apdu = await super().read()
        if apdu in (_STOP, _STOPPED):
            self.was_stopped = True
            raise ConnectionError
        return apdu


class OutstationSide(Watched):
    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self._is_started = self._owes_stop = False
        self._sent = self._acknowledged = 0

    async def write(self, apdu: Any) -> None:
        if isinstance(apdu, APDUI):
            self._sent = (apdu.ssn + 1) % _SEQUENCE_STEPS
        if apdu == _STOPPED and self._sent != self._acknowledged:
            self._owes_stop = True
        else:
            await super().write(apdu)

    async def read(self) -> Any:
        apdu = await super().read()
        if apdu in (_START, _STOP):
            self._is_started, self._owes_stop = apdu == _START, False
        if isinstance(apdu, APDUI) and not self._is_started:
            raise ConnectionError  # to acknowledge it would say that it was taken
        if isinstance(apdu, APDUI | APDUS):
            self._acknowledged = apdu.rsn
        if self._owes_stop and self._acknowledged == self._sent:
            self._owes_stop = False
            await self.write(_STOPPED)
        return apdu
