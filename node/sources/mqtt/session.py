"""One connection to an MQTT broker.

paho speaks the protocol, but over our stream and not a socket of its own. That way no
connection outlives its task, a failure keeps its cause, and a huge message is never held whole.
"""

import asyncio
import secrets
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, cast

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from node.errors import UserError
from node.network.tls import client_context
from node.sources.mqtt.config import MqttConfig
from node.sources.mqtt.payload import MAX_PAYLOAD_BYTES
from node.system import clock
from node.system.tasks import until_one_ends
from node.system.text import read_text

_KEEPALIVE_SECONDS = 10
# For each step of connecting. It is apart from the deadline, since polls do not wait for it.
_ANSWER_SECONDS = 30
# Leaves any topic of ours room for a payload that is recognisably too long.
_KEPT_BYTES = MAX_PAYLOAD_BYTES + 8192
_PING, _PONG, _GOODBYE = b"\xc0\x00", b"\xd0\x00", b"\xe0\x00"
_LENGTH_BYTES = 4
# Should paho ever open a socket of its own, the password must not reach the broker without TLS.
_NOWHERE = "gridfly.invalid"


def tls_context(config: MqttConfig) -> ssl.SSLContext | None:
    return client_context(config)


def password(config: MqttConfig) -> str | None:
    return read_text(config.password_file, 4096).rstrip("\n") if config.password_file else None


class _Pipe:
    """What paho takes for its socket."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self.unread = b""
        self.pings: deque[float] = deque()  # when each was sent that is not yet answered
        self._writer = writer

    def recv(self, size: int) -> bytes:
        if not self.unread:
            raise BlockingIOError
        data, self.unread = self.unread[:size], self.unread[size:]
        return data

    def send(self, data: bytes) -> int:
        if data == _PING:
            self.pings.append(clock.now())
        if not self._writer.is_closing():
            self._writer.write(data)
        return len(data)

    def setblocking(self, flag: bool) -> None:
        """It never blocks."""

    def close(self) -> None:
        """The session closes the stream."""


class _PipedClient(Client):
    """paho has no public way to be given a socket. A test fails if this one goes."""

    pipe: _Pipe

    def _create_socket(self) -> socket.socket:
        return cast(socket.socket, self.pipe)


class Session:
    def __init__(self, config: MqttConfig, port: int, topics: Sequence[str]) -> None:
        self.awaited: str | None = "the broker to take the connection"  # None once subscribed
        # An answer queues behind the messages, so what follows it left the broker after the ping.
        self.sent_after = clock.now()
        self.ping_every = float(_KEEPALIVE_SECONDS)
        self._config = config
        self._port = port
        self._topics = topics
        self._refusal: str | None = None
        self._step_began = clock.now()

    async def run(self, on_message: Callable[[MQTTMessage], None]) -> None:
        """Ends only by raising why it did."""
        config, tls = self._config, tls_context(self._config)
        async with asyncio.timeout(_ANSWER_SECONDS):
            reader, writer = await asyncio.open_connection(config.host, self._port, ssl=tls)
        try:
            client = self._client(_Pipe(writer), on_message)
            self._await("the broker to accept the client (CONNACK)")
            client.connect(_NOWHERE, self._port, _KEEPALIVE_SECONDS)
            await until_one_ends(self._receive(reader, client), self._watch(client))
        finally:
            if not (self.awaited or writer.is_closing()):
                writer.write(_GOODBYE)
            writer.transport.abort()

    def _await(self, what: str | None) -> None:
        self.awaited, self._step_began = what, clock.now()

    def _client(self, pipe: _Pipe, on_message: Callable[[MQTTMessage], None]) -> _PipedClient:
        config = self._config
        # Every broker must take an id of up to 23 letters and digits; not all take none.
        name = f"gridfly{secrets.token_hex(8)}" if config.client_id is None else config.client_id
        client = _PipedClient(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        client.pipe = pipe
        if config.username is not None:
            client.username_pw_set(config.username, password(config))
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = lambda _client, _data, message: on_message(message)
        return client

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _: Any) -> None:
        if reason.is_failure:
            advice = "; set client_id" if "identifier" in str(reason) else ""
            self._refusal = f"the broker refuses the client: {reason}{advice}"
        else:
            self._await("the broker to grant the subscriptions (SUBACK)")
            self.sent_after = clock.now()
            client.subscribe([(topic, 0) for topic in self._topics])

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, granted: Any, _: Any) -> None:
        for topic, code in zip(self._topics, granted, strict=False):
            if code.is_failure:
                self._refusal = f"the broker refuses the topic {topic}"
                return
        self._await(None)

    async def _receive(self, reader: asyncio.StreamReader, client: _PipedClient) -> None:
        while True:
            try:
                packet = await _next_packet(reader)
            except (EOFError, ConnectionResetError):
                raise UserError(f"the broker hung up; {self._why_it_might()}") from None
            if packet == _PONG and client.pipe.pings:
                self.sent_after = client.pipe.pings.popleft()
            client.pipe.unread = packet
            failed = client.loop_read() or client.loop_write()
            if self._refusal or failed:
                raise UserError(self._refusal or "the answer is not MQTT 3.1.1; check port and tls")
            await asyncio.sleep(0)  # a flood must not hold up the mesh

    def _why_it_might(self) -> str:
        if self.awaited:
            return "check tls, the client's certificate and client_id"
        clash = "is another client using the same client_id?"
        return clash if self._config.client_id else "retrying"

    async def _watch(self, client: _PipedClient) -> None:
        while True:
            await asyncio.sleep(min(self.ping_every, 1) / 2)
            if self.awaited:
                if clock.now() - self._step_began > _ANSWER_SECONDS:
                    raise UserError(f"waited {_ANSWER_SECONDS} s for {self.awaited}")
                continue
            pings, now = client.pipe.pings, clock.now()
            if not pings and now - self.sent_after >= self.ping_every:
                client.pipe.send(_PING)
            if (pings and now - pings[0] > _KEEPALIVE_SECONDS) or client.loop_misc():
                raise UserError("the broker does not answer pings, or its messages lag far behind")


async def _next_packet(reader: asyncio.StreamReader) -> bytes:
    """One that is too long has the rest of its body read and thrown away."""
    kind, length = await reader.readexactly(1), 0
    for place in range(_LENGTH_BYTES):
        (byte,) = await reader.readexactly(1)
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            break
    body = await reader.readexactly(min(length, _KEPT_BYTES))
    for done in range(len(body), length, _KEPT_BYTES):
        await reader.readexactly(min(length - done, _KEPT_BYTES))
    header, rest = bytearray(kind), len(body)
    while rest >= 0x80:
        header.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*header, rest]) + body
