"""Equipment with the faults that people report. Each frames its own messages."""

import asyncio
import contextlib
import struct
import time
from dataclasses import dataclass, field


@dataclass(kw_only=True)
class Server:
    host: str = "127.0.0.1"
    port: int = 0
    connections: int = 0
    writers: set = field(default_factory=set)

    async def __aenter__(self):
        self._tasks = set()
        self._server = await asyncio.start_server(self._accept, self.host, self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks)

    async def _accept(self, reader, writer):
        self.connections += 1
        self.writers.add(writer)
        self._tasks.add(task := asyncio.current_task())
        with contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            await self.serve(reader, writer)
        self.writers.discard(writer)
        self._tasks.discard(task)
        writer.close()


@dataclass
class Stalling(Server):
    """Its network can hold everything back for a while, in order."""

    _stalled: list | None = field(default=None, kw_only=True)

    def stall(self, seconds):
        def release():
            held, self._stalled = self._stalled, None
            for writer, data in held:
                self.write(writer, data)

        if self._stalled is None:
            self._stalled = []
            asyncio.get_running_loop().call_later(seconds, release)

    def write(self, writer, data):
        if self._stalled is not None:
            self._stalled.append((writer, data))
        elif not writer.is_closing():
            writer.write(data)


def with_crc(frame, polynomial=0xA001, start=0xFFFF, flipped=0):
    """Modbus's, unless told otherwise."""
    crc = start
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (polynomial if crc & 1 else 0)
    return frame + (crc ^ flipped).to_bytes(2, "little")


@dataclass
class Meter(Server):
    """Registers by unit and address. An address that is not listed is refused."""

    units: dict
    rtu: bool = False
    deaf_after_connecting: float = 0
    deaf_after_replying: float = 0
    delay: float = 0
    hangs_up: bool = False
    one_client: bool = False
    longest: int = 125
    spoil: object = None  # changes a reply's PDU; None from it means no reply
    echoes: bool = True  # the transaction id
    repeats: str | None = None  # once: its reply "at once", or its last one "before the next"
    requests: list = field(default_factory=list)

    async def serve(self, reader, writer):
        if self.one_client and len(self.writers) > 1:
            return
        deaf_until, last = time.monotonic() + self.deaf_after_connecting, b""
        while True:
            frame = await reader.readexactly(8 if self.rtu else 12)
            if time.monotonic() < deaf_until or (self.rtu and frame != with_crc(frame[:6])):
                continue
            unit, function, start, count = struct.unpack(
                ">BBHH", frame[:6] if self.rtu else frame[6:]
            )
            self.requests.append((unit, function, start, count))
            pdu = self._answer(unit, function, start, count)
            repeats, self.repeats = self.repeats, None
            writer.write(last * (repeats == "before the next"))
            await asyncio.sleep(self.delay)
            if self.spoil and (pdu := self.spoil(pdu)) is None:
                continue
            body = bytes([unit]) + pdu
            deaf_until = time.monotonic() + self.deaf_after_replying
            head = frame[:4] if self.echoes else bytes(4)
            last = with_crc(body) if self.rtu else head + len(body).to_bytes(2) + body
            writer.write(last * (1 + (repeats == "at once")))
            if self.hangs_up:
                return

    def _answer(self, unit, function, start, count):
        if unit not in self.units:
            return bytes([function | 0x80, 11])
        words = [self.units[unit].get(start + i) for i in range(count)]
        if None in words or count > self.longest:
            return bytes([function | 0x80, 2 if None in words else 3])
        return struct.pack(f">BB{count}H", function, 2 * count, *(word % 65536 for word in words))


def mqtt_length(size):
    encoded = b""
    while size >= 0x80:
        encoded, size = encoded + bytes([size & 0x7F | 0x80]), size >> 7
    return encoded + bytes([size])


@dataclass
class Broker(Stalling):
    connack_after: float = 0
    refusal: int = 0  # CONNACK's return code
    id_prefix: str = ""
    grants: bool = True
    garbage: bytes = b""
    client_ids: list = field(default_factory=list)
    subscribers: set = field(default_factory=set)

    def publish(self, topic, payload):
        body = len(topic).to_bytes(2) + topic.encode() + payload.encode()
        for writer in self.subscribers & self.writers:
            self.write(writer, b"\x30" + mqtt_length(len(body)) + body)

    async def serve(self, reader, writer):
        while True:
            kind, size, shift = (await reader.readexactly(1))[0] >> 4, 0, 0
            while (byte := (await reader.readexactly(1))[0]) & 0x80:
                size, shift = size | (byte & 0x7F) << shift, shift + 7
            body = await reader.readexactly(size | byte << shift)
            if kind == 1:
                await self._connect(body, reader, writer)
            elif kind == 8:
                codes, rest = b"", body[2:]
                while rest:
                    codes += b"\x00" if self.grants else b"\x80"
                    rest = rest[3 + int.from_bytes(rest[:2]) :]
                writer.write(b"\x90" + mqtt_length(2 + len(codes)) + body[:2] + codes)
                self.subscribers = {writer, *(self.subscribers & self.writers)}
            elif kind == 12:
                self.write(writer, b"\xd0\x00")

    async def _connect(self, body, reader, writer):
        name = body[12 : 12 + int.from_bytes(body[10:12])].decode()
        self.client_ids.append(name)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(reader.read(1), self.connack_after)
            raise EOFError
        code = self.refusal if name and name.startswith(self.id_prefix) else 2
        writer.write(self.garbage or b"\x20\x02\x00" + bytes([code]))
        if code or self.garbage:
            raise EOFError


@dataclass
class Proxy(Server):
    """Records what a client sends, and may change what it is sent."""

    target: int
    alter: object = None
    sent: bytearray = field(default_factory=bytearray)

    async def serve(self, reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", self.target)

        async def pass_back():
            with contextlib.suppress(OSError):
                while data := await answers.read(65536):
                    writer.write(self.alter(data) if self.alter else data)
            writer.close()

        passing = asyncio.create_task(pass_back())
        try:
            while data := await reader.read(65536):
                self.sent += data
                requests.write(data)
        finally:
            passing.cancel()
            requests.close()
