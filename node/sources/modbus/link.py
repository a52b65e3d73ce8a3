"""One TCP connection to a Modbus device or gateway. Only function codes 3 and 4 are ever sent.

pymodbus frames the messages. Its client is not used, because it cannot pause or say why a
request failed, and takes replies with a wrong byte count or function for good ones.
"""

import asyncio
import contextlib
import logging
import struct
from collections.abc import Collection
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from node.errors import UserError, cause_of
from node.sources.modbus.config import ModbusConfig
from node.system import clock

# It logs each garbled frame, unthrottled; the sampler reports a failure once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_FUNCTIONS = {"holding": 3, "input": 4}
_IS_EXCEPTION = 0x80
_LONGEST_FRAME = 260
_LAST_TRANSACTION = 65000
# Beyond twice the slowest reply so far: for how long a second one is waited for.
_LINGER_SECONDS = 0.05
_EXCEPTIONS = {
    1: "illegal function; check table",
    2: "illegal address; check address and address_base",
    3: "illegal value; check address and max_registers",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no answer behind the gateway; check unit",
}


class Span(NamedTuple):
    """Registers of one unit, counted from 0."""

    unit: int
    table: str
    start: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start

    def covers(self, other: "Span") -> bool:
        return self[:2] == other[:2] and self.start <= other.start and other.end <= self.end


class ExceptionReply(UserError):
    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code}, {_EXCEPTIONS.get(code, 'refused')}")
        self.is_about_the_request = code < 5


class NoAnswer(UserError):
    """The device could be reached, but gave no valid reply."""


class _MayBeARepeat(Exception):
    """Of the reply to another request. A new connection settles that."""


class ModbusLink:
    def __init__(self, host: str, port: int, config: ModbusConfig) -> None:
        self._address = host, port
        self._config = config
        self._is_rtu = config.framing == "rtu"
        self._framer = (FramerRTU if self._is_rtu else FramerSocket)(DecodePDU(is_server=False))
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._received = b""
        self._transaction = 0
        self._quiet_until = 0.0
        self._owed: Span | None = None  # an RTU request that may yet be answered
        self._echoes = False  # the transaction, so that a reply says what it answers
        self._last: tuple[Span, bytes] | None = None  # request and reply, on this connection
        self._slowest = 0.0

    async def read(self, span: Span, until: float) -> list[int]:
        reply = await self._exchange(span, until, only=None)
        if reply[0] & _IS_EXCEPTION:
            raise ExceptionReply(reply[1])
        return list(struct.unpack(f">{span.size}H", reply[2:]))

    async def catch_up(self, sizes_in_use: Collection[int], until: float) -> None:
        """RTU replies do not say what they answer, and a serial server passes a late one to the
        next connection. So ask for a size that no other request has, and skip all before it."""
        if owed := self._owed:
            size = next(size for size in range(1, _LONGEST_FRAME) if size not in sizes_in_use)
            try:
                await self._exchange(owed._replace(end=owed.start + size), until, only=size)
            except NoAnswer:
                self._owed = None  # it may ignore such a request, and has now long been quiet
                raise

    def hang_up(self) -> None:
        if self._streams:
            self._streams[1].transport.abort()
        self._streams, self._received, self._echoes = None, b"", False
        self._last = self._last if self._is_rtu else None

    async def _exchange(self, span: Span, until: float, only: int | None) -> bytes:
        try:
            if self._streams:
                # Many devices hang up after a reply, or when idle.
                with contextlib.suppress(OSError, EOFError, _MayBeARepeat):
                    return await self._ask(span, until, only)
                self.hang_up()
            await self._connect(until)
            try:
                return await self._ask(span, until, only)
            except (OSError, EOFError):
                hint = "is another client connected?"
                raise NoAnswer(f"the device hung up without answering; {hint}") from None
        except BaseException:
            # Hanging up, on cancellation too, keeps a late reply from answering the next request.
            self.hang_up()
            raise

    async def _connect(self, until: float) -> None:
        try:
            async with asyncio.timeout(until - clock.now()):
                self._streams = await asyncio.open_connection(*self._address)
        except (OSError, UnicodeError) as error:
            raise UserError(f"cannot connect: {cause_of(error)}") from None
        self._quiet_until = max(self._quiet_until, clock.now() + self._config.connect_pause)

    async def _ask(self, span: Span, until: float, only: int | None) -> bytes:
        assert self._streams
        reader, writer = self._streams
        if self._quiet_until > until:
            raise UserError("the pauses leave no time for the request; raise deadline")
        await asyncio.sleep(self._quiet_until - clock.now())
        if self._is_rtu or (self._last and not self._echoes):
            await self._discard_unasked(reader)
        self._owed = span if self._is_rtu else None
        self._transaction = self._transaction % _LAST_TRANSACTION + 1
        request = struct.pack(">BHH", _FUNCTIONS[span.table], span.start, span.size)
        writer.write(self._framer.encode(request, span.unit, self._transaction))
        asked_at = clock.now()
        try:
            async with asyncio.timeout(until - asked_at):
                reply = await self._next_reply(reader, span, only)
            self._slowest = max(self._slowest, clock.now() - asked_at)
            if self._last and self._last[1] == reply and not self._echoes:
                if self._last[0] != span and not self._is_rtu:
                    raise _MayBeARepeat
                reply = await self._second_reply(reader, span, until) or reply
        except TimeoutError:
            cause = "the reply is cut short; check framing" if self._received else _SILENCE
            raise NoAnswer(f"no valid answer within the deadline: {cause}") from None
        finally:
            self._quiet_until = clock.now() + self._config.request_pause
        self._owed, self._last = None, (span, reply)
        return reply

    async def _next_reply(
        self, reader: asyncio.StreamReader, span: Span, only: int | None
    ) -> bytes:
        while True:
            unit, reply = await self._next_frame(reader)
            if not (problem := _mismatch(span, unit, reply)):
                return reply
            if only is None and not (self._last and self._last[1] == reply):
                raise NoAnswer(f"no valid answer: {problem}")

    async def _second_reply(
        self, reader: asyncio.StreamReader, span: Span, until: float
    ) -> bytes | None:
        """If the device has only repeated its last reply, the real one follows."""
        seconds = min(2 * self._slowest + _LINGER_SECONDS, (until - clock.now()) / 4)
        with contextlib.suppress(TimeoutError, OSError, EOFError):
            async with asyncio.timeout(seconds):
                return await self._next_reply(reader, span, None)
        return None

    async def _discard_unasked(self, reader: asyncio.StreamReader) -> None:
        self._received = b""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0):
                await reader.read(1 << 16)

    async def _next_frame(self, reader: asyncio.StreamReader) -> tuple[int, bytes]:
        while True:
            used, unit, transaction, reply = self._framer.decode(self._received)
            self._received = self._received[used:]
            if (used and not reply) or len(self._received) > 2 * _LONGEST_FRAME:
                raise NoAnswer("no valid answer: the reply is garbled; check framing")
            # Some devices do not echo the transaction, and RTU has none.
            if reply and transaction == self._transaction and not self._is_rtu:
                self._echoes = True
                return unit, reply
            if reply and not (transaction or self._echoes):
                return unit, reply
            if not used:
                if not (more := await reader.read(_LONGEST_FRAME)):
                    raise EOFError
                self._received += more


_SILENCE = "check unit and framing; a slow device needs connect_pause, request_pause or deadline"


def _mismatch(span: Span, unit: int, reply: bytes) -> str | None:
    if span.unit and unit != span.unit:
        return f"the reply is from unit {unit}"
    if reply[0] & ~_IS_EXCEPTION != _FUNCTIONS[span.table] or len(reply) < 2:
        return f"the reply is to function {reply[0] & ~_IS_EXCEPTION}"
    if not reply[0] & _IS_EXCEPTION and not reply[1] == len(reply) - 2 == 2 * span.size:
        return f"its byte count is {reply[1]}, with {len(reply) - 2} bytes, not {2 * span.size}"
    return None
