"""The latest value of each line, from the topics of an MQTT broker."""

import math
import time

from paho.mqtt.client import MQTTMessage

from node.network.addresses import format_address
from node.sources.base.subscription import Subscription
from node.sources.base.values import Value, normalised
from node.sources.mqtt import payload
from node.sources.mqtt.config import MqttConfig, MqttPoint
from node.sources.mqtt.session import Session, password, tls_context
from node.system import clock

_AVAILABLE = ("online", "connected", "true", "1", "up", "on", "ready", "alive", "available", "ok")
# A message counts as old as the last ping that was answered before it.
_PINGS_IN_MAX_AGE = 15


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
        # By point: no change since then can have passed us by.
        self._heard_since: dict[str, float] = {}

    async def listen(self) -> None:
        self._unavailable.clear()
        self._heard_since = dict.fromkeys((each.id for each in self.points), clock.now())
        # Availability comes first, so that a retained "offline" is known before any value.
        topics = list(self._watching | self._points_on)
        self._session = Session(self._config, self._port, topics)
        self._session.ping_every = self.max_age / _PINGS_IN_MAX_AGE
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
            self._take(point, message)
        self.hand_on()

    def _note_availability(self, message: MQTTMessage) -> None:
        config, data = self._config, bytes(message.payload)
        try:
            field = config.availability_field
            word = payload.field_of(data, field) if field else payload.text_of(data)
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
            self._note_gap(point)

    def _note_gap(self, point: MqttPoint) -> None:
        assert self._session
        self._heard_since[point.id] = self._session.sent_after

    def _take(self, point: MqttPoint, message: MQTTMessage) -> None:
        assert self._session
        config, data, wall_time = self._config, bytes(message.payload), time.time()
        stamp = payload.stamp_of(point, data, wall_time)
        try:
            number, age = payload.parse_payload(point, data, wall_time, config.good_quality)
        except payload.FieldAbsent as error:
            self.latest.setdefault(point.id, str(error))
            if config.report_by_exception and not message.retain:
                self._confirm(point, data, wall_time)
            return
        except ValueError as error:
            self.note(point.id, str(error), stamp)
            if stamp is None:
                self._note_gap(point)
            return
        if message.retain and (age is None or age > config.retained_max_age):
            self.latest.setdefault(point.id, "only a retained value, without a fresh timestamp")
            return
        if message.retain:  # it is the topic's latest
            self._heard_since[point.id] = -math.inf
        taken_at = min(self._session.sent_after, clock.now() - (age or 0))
        self.note(point.id, Value(number, self.origin, taken_at, f"{number:.9g}"), stamp)

    def _confirm(self, point: MqttPoint, data: bytes, wall_time: float) -> None:
        """A message that leaves the point out is no newer than the oldest time in it."""
        assert self._session
        held = self.latest[point.id]
        if isinstance(held, str) or held.taken_at < self._heard_since[point.id]:
            return
        if payload.casts_doubt(point, data, self._config.good_quality):
            return
        found = (payload.stamp_of(each, data, wall_time) for each in self._points_on[point.topic])
        stamp = min((each for each in found if each is not None), default=None)
        if stamp is not None:
            sent_at = min(self._session.sent_after, clock.now() - payload.age_of(stamp, wall_time))
            self.latest.confirm(point.id, sent_at, stamp)
        elif point.timestamp_field is None:
            self.latest.confirm(point.id, self._session.sent_after)
