"""One MQTT topic per line."""

import asyncio
import contextlib
import logging
import ssl
import time
from dataclasses import dataclass

import aiomqtt

from node import clock
from node.config.devices import MqttConfig, MqttPoint
from node.errors import UserError
from node.sources.base import Reading, Source, scaled_line
from node.sources.mqtt_payload import parse_payload
from node.text import read_text

# It logs each lost connection and each discarded message; the sampler reports a failure once.
logging.getLogger("mqtt").setLevel(logging.CRITICAL)

# Room for a retained and a live message on every topic.
_QUEUE_MESSAGES = 2000
_KEEPALIVE_SECONDS = 10
_RECONNECT_SECONDS = (0.25, 5.0)
_SHARE_OF_DEADLINE = 0.9


@dataclass(frozen=True)
class _Value:
    number: float
    taken_at: float


class MqttSource(Source):
    def __init__(self, config: MqttConfig) -> None:
        super().__init__()
        self._config = config
        self._port = config.port or (8883 if config.tls else 1883)
        self._tls = _tls_context(config) if config.tls else None
        self._password: str | None = None
        if config.password_file:
            self._password = read_text(config.password_file, 4096).rstrip("\n")
        # For each line, its latest value or the reason that it has none.
        self._latest: dict[str, _Value | str] = {}
        self._failure: str | None = "not connected yet"
        self._listening: asyncio.Task[None] | None = None
        self._first_outcome = asyncio.Event()

    async def read(self, round_number: int) -> Reading:
        if self._listening is None:
            self._listening = asyncio.create_task(self._stay_subscribed())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._config.deadline * _SHARE_OF_DEADLINE):
                    await self._first_outcome.wait()
        try:
            return self._reading()
        except UserError as error:
            raise UserError(f"mqtt {self._config.host}:{self._port}: {error}") from None

    async def close(self) -> None:
        if self._listening:
            self._listening.cancel()
            await asyncio.wait([self._listening], timeout=1)

    def _reading(self) -> Reading:
        if self._failure:
            raise UserError(self._failure)
        lines, raw, taken_at = [], {}, clock.now()
        for point in self._config.points:
            value = self._latest.get(point.id, "no message yet")
            if isinstance(value, str):
                raise UserError(f"line {point.id!r} on topic {point.topic}: {value}")
            lines.append(scaled_line(point, value.number))
            raw[point.id], taken_at = f"{value.number:.9g}", min(taken_at, value.taken_at)
        return Reading(tuple(lines), taken_at, raw)

    async def _stay_subscribed(self) -> None:
        wait, longest = _RECONNECT_SECONDS
        while not (self._listening and self._listening.cancelling()):
            try:
                await self._listen()
            except Exception as error:  # whatever ends a connection, values must not outlive it
                wait = min(2 * wait, longest) if self._failure else _RECONNECT_SECONDS[0]
                self._failure = f"no connection: {error}"
            # What was published while we were away is lost, so the old values prove nothing.
            self._latest.clear()
            self._first_outcome.set()
            await asyncio.sleep(wait)

    async def _listen(self) -> None:
        config = self._config
        async with aiomqtt.Client(
            config.host,
            self._port,
            username=config.username,
            password=self._password,
            tls_context=self._tls,
            keepalive=_KEEPALIVE_SECONDS,
            timeout=config.deadline,
            max_queued_incoming_messages=_QUEUE_MESSAGES,
        ) as client:
            points_on: dict[str, list[MqttPoint]] = {}
            for point in config.points:
                points_on.setdefault(point.topic, []).append(point)
            # A new session starts with no subscriptions.
            granted = await client.subscribe([(topic, 0) for topic in points_on])
            for topic, code in zip(points_on, granted, strict=True):
                if getattr(code, "is_failure", False):
                    raise UserError(f"the broker refuses the topic {topic}")
            self._failure = None
            async for message in client.messages:
                if len(client.messages) >= _QUEUE_MESSAGES - 1:
                    # A full queue discards the newest, which would leave old values standing.
                    raise UserError("messages arrive faster than they are read")
                for point in points_on.get(message.topic.value, []):
                    self._latest[point.id] = self._value(point, message)
                if not self._first_outcome.is_set() and self._has_every_line():
                    self._first_outcome.set()

    def _has_every_line(self) -> bool:
        return all(isinstance(self._latest.get(each.id), _Value) for each in self._config.points)

    def _value(self, point: MqttPoint, message: aiomqtt.Message) -> _Value | str:
        try:
            number, age = parse_payload(point, message.payload, time.time())
        except ValueError as error:
            return str(error)
        if message.retain and (age is None or age > self._config.retained_max_age):
            return "only a retained value, without a fresh timestamp"
        return _Value(number, clock.now() - (age or 0))


def _tls_context(config: MqttConfig) -> ssl.SSLContext:
    field = "ca_file"
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file:
            field = "cert_file or cert_key_file"
            # Without a password, an encrypted key would make OpenSSL wait at a prompt.
            context.load_cert_chain(config.cert_file, config.cert_key_file, password="")
    except OSError as error:
        raise UserError(f"source: {field} is not a usable PEM file: {error}") from None
    return context
