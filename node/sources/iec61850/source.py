"""The measurements of one IEC 61850 device, read at each poll. Nothing is ever written."""

import math
import time
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from node.network.addresses import format_address
from node.sources.base.freshness import LatestValues
from node.sources.base.stations import Breakers, Position, switch_value
from node.sources.base.subscription import Polled
from node.sources.base.values import BadValue, Value
from node.sources.iec61850.association import CHANGED, Answers, Batching, Device, HungUp, associated
from node.sources.iec61850.config import STATUS_QUANTITIES, Iec61850Config, Iec61850Point
from node.sources.iec61850.mms import Refused, Stamp, measurement_reference, position_reference
from node.sources.iec61850.objects import Meter, Switch
from node.system import clock

# A device that is still starting may not know its objects yet.
_ASK_AGAIN_SECONDS = 10.0


class Iec61850Source(Polled):
    def __init__(self, config: Iec61850Config) -> None:
        self._address = config.host or "", config.port
        super().__init__(config, config.points, f"iec61850 {format_address(self._address)}")
        self._config = config
        self._meters = {
            x.id: Meter(measurement_reference(x.reference), x.power_unit, x.scaled_to, x.quantity)
            for x in config.points
            if x.quantity not in STATUS_QUANTITIES
        }
        self._switches = {
            each.id: Switch(position_reference(each.breaker_reference or each.reference))
            for each in config.points
            if each.breaker_reference or each.quantity in STATUS_QUANTITIES
        }
        self._objects: list[Meter | Switch] = [*self._meters.values(), *self._switches.values()]
        self._unknown: dict[Meter | Switch, str] = {}  # with why it is not described
        self._learn_at = -math.inf
        self._metered: LatestValues[str, Value] = LatestValues()
        self._batching = Batching()
        self._breakers = Breakers()

    def missing_answer(self, limit: str, key: str) -> str:
        return f"an answer, after {limit}; raise {key} if the device is slow"

    async def listen(self) -> None:
        config = self._config
        async with associated(self._address, config.addressing(), config.timeout) as association:
            self._unknown, self._learn_at = dict.fromkeys(self._objects, ""), -math.inf
            self._metered.clear()
            poll = partial(self._poll, Device(association, self._batching))
            await self.keep_polling(poll, association.receive(), HungUp)

    async def _poll(self, device: Device) -> None:
        if self._unknown and clock.now() >= self._learn_at:
            await self._learn(device)
        known = [each for each in self._objects if each not in self._unknown]
        answers = await device.read({k: v for each in known for k, v in each.shapes.items()})
        if known:
            self.answered_at = clock.now()
        for point in self._config.points:
            value_of = self._flow if point.id in self._meters else self._status
            self.latest[point.id] = value_of(point, answers)
        for each in known:
            if any(answers.data[variable] == CHANGED for variable in each.shapes):
                self._unknown[each] = f"{each.reference} {CHANGED}"

    async def _learn(self, device: Device) -> None:
        device.forget()
        for each in list(self._unknown):
            try:
                await each.learn(device.shape_of)
                del self._unknown[each]
            except Refused as refusal:
                self._unknown[each] = f"{each.reference} cannot be described: {refusal}"
            except BadValue as error:
                self._unknown[each] = str(error)
        self._learn_at = clock.now() + _ASK_AGAIN_SECONDS

    def _status(self, point: Iec61850Point, answers: Answers) -> Value | str:
        switch, seen = self._switches[point.id], Value(0, self.origin, answers.asked_at)
        if problem := self._unknown.get(switch):
            return problem
        accepts = self._config.accept_substituted
        try:
            if point.is_switch:
                return switch_value(switch.position(answers.data, accepts), seen)
            return replace(seen, number=switch.step(answers.data, accepts))
        except BadValue as error:
            return str(error)

    def _flow(self, point: Iec61850Point, answers: Answers) -> Value | str:
        if problem := self._unknown.get(self._meters[point.id]):
            return problem
        seen = Value(0, self.origin, answers.asked_at)
        try:
            self._note_power(point, answers, seen)
        except BadValue as error:
            self._metered.note(point.id, str(error))
        meter = self._metered.get(point.id, "its time stamp has gone back")
        if (switch := self._switches.get(point.id)) is None:
            return meter
        position: Position | str
        try:
            accepts = self._config.accept_substituted
            position = self._unknown.get(switch) or switch.position(answers.data, accepts)
        except BadValue as error:
            position = str(error)
        return self._breakers.flow(point, meter, position, seen)

    def _note_power(self, point: Iec61850Point, answers: Answers, seen: Value) -> None:
        meter, config = self._meters[point.id], self._config
        power = meter.power(answers.data, config.accept_substituted)
        if power.factor != 1 and math.isclose(point.scale, power.factor):
            raise BadValue(f"{meter.reference} is turned into MW already; remove scale")
        raw = power.raw + (f" at {_shown(power.stamp)}" if power.stamp else "")
        value = replace(seen, number=power.mw, raw=raw, note=power.note, unit="MW")
        # Most devices stamp only a change past the deadband, so an old stamp says nothing.
        if not config.stamps_each_sample:
            self._metered.note(point.id, value)
            return
        if power.stamp is None:
            raise BadValue(f"{meter.reference} has no time stamp, but stamps_each_sample is set")
        if power.stamp.is_synchronised:
            stamped_at = clock.now() - time.time() + power.stamp.seconds
            value = replace(value, taken_at=min(value.taken_at, stamped_at))
        self._metered.note(point.id, value, power.stamp.seconds)


def _shown(stamp: Stamp) -> str:
    return f"{datetime.fromtimestamp(stamp.seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
