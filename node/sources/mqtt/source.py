"""The latest value of each line, from the topics of an MQTT broker."""

import time
from dataclasses import replace

from paho.mqtt.client import MQTTMessage

from node.network.addresses import format_address
from node.sources.base.quality import normalised
from node.sources.base.subscription import Subscription
from node.sources.base.values import Value
from node.sources.mqtt.config import MqttConfig, MqttPoint
from node.sources.mqtt.payload import FieldAbsent, field_of, parse_payload, text_of
from node.sources.mqtt.session import Session, password, tls_context
from node.system import clock

_AVAILABLE = ("online", "connected", "true", "1", "up", "on", "ready", "alive", "available", "ok")


class MqttSource(Subscription):
    def __init__(self, config: MqttConfig) -> None:
        self._port = config.port or (8883 if config.tls else 1883)
        super().__init__(config, config.points, f"mqtt {format_address((config.host, self._port))}")
        self._config = config
        # Each connection reads them again. Now, a bad file stops the start and not a later poll.
        tls_context(config)
        password(config)
        self._points_on: dict[str, list[MqttPoint]] = {}
        self._watching: dict[str, list[MqttPoint]] = {}
        for point in config.points:
            self._points_on.setdefault(point.topic, []).append(point)
            for topic in config.availability_of(point):
                self._watching.setdefault(topic, []).append(point)
        self._session: Session | None = None
        self._unavailable: dict[str, str] = {}  # by topic, what it said

    async def listen(self) -> None:
        self._unavailable.clear()
        # Availability comes first, so that a retained "offline" is known before any value.
        topics = list(self._watching | self._points_on)
        self._session = Session(self._config, self._port, topics)
        await self._session.run(self._on_message)

    def awaited(self) -> str | None:
        return self._session.awaited if self._session else "the connection"

    def latest_of(self, name: str) -> Value | str:
        point = next(each for each in self._config.points if each.id == name)
        for topic in self._config.availability_of(point):
            if topic in self._unavailable:
                return f"its publisher is not available: {topic} {self._unavailable[topic]}"
        value = self.latest.get(name, "no message yet; check the topic and the right to read it")
        return f"on topic {point.topic}: {value}" if isinstance(value, str) else value

    def _on_message(self, message: MQTTMessage) -> None:
        if message.topic in self._watching:
            self._note_availability(message)
        for point in self._points_on.get(message.topic, []):
            self.note(point.id, self._value(point, message))

    def _note_availability(self, message: MQTTMessage) -> None:
        config, payload = self._config, bytes(message.payload)
        try:
            field = config.availability_field
            word = field_of(payload, field) if field else text_of(payload)
        except ValueError as error:
            problem = f"cannot be read: {error}"
        else:
            if normalised(word) in map(normalised, config.available or _AVAILABLE):
                self._unavailable.pop(message.topic, None)
                return
            problem = f"says {str(word)[:40]!r}, which is not among the source's available words"
        self._unavailable[message.topic] = problem
        for point in self._watching[message.topic]:
            self.latest.pop(point.id, None)  # it may have changed by the time that it is back

    def _value(self, point: MqttPoint, message: MQTTMessage) -> Value | str:
        config, payload = self._config, bytes(message.payload)
        try:
            number, age = parse_payload(point, payload, time.time(), config.good_quality)
        except FieldAbsent as error:
            known = self.latest.get(point.id, str(error))
            if config.report_by_exception and isinstance(known, Value) and not message.retain:
                return replace(known, taken_at=clock.now())
            return known
        except ValueError as error:
            return str(error)
        if message.retain and (age is None or age > config.retained_max_age):
            return "only a retained value, without a fresh timestamp"
        return Value(number, self.origin, clock.now() - (age or 0), f"{number:.9g}")
