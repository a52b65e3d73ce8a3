"""Seeded stations that drop, delay, repeat, reorder and silently stop reporting points.

Each value is used once, so a reading shows which moment of the plant it is from.
"""

import asyncio
import itertools
import json
import math
import os
import random
import time

import pytest

from node.errors import UserError
from node.sources.base.values import SomeLines
from tests.support.mms import MmsStation
from tests.support.mocks import Broker, Meter
from tests.support.sources import reading
from tests.support.stations import STATION, Dnp3Station, Iec104Station, analog_event
from tests.support.virtual_time import now, virtual

MAX_AGE, POLL = 15, 1
POINTS = (1, 2, 3)
UNRULY_SECONDS, CALM_SECONDS = 300, 45
# Time tags are in milliseconds, and each turn of the loop takes a moment.
SLACK = 0.002


class Plant:
    def __init__(self, seed):
        self.rng, self.is_unruly = random.Random(seed), False
        self.values, self.mute = {}, set()
        self.replaced_at = {point: {} for point in POINTS}  # by value, in their order
        self._unused = self.rng.sample(range(1, 30000), 5000)
        for point in POINTS:
            self.change(point)

    def change(self, point):
        if point in self.values:
            self.replaced_at[point][self.values[point]] = now()
        self.values[point] = self._unused.pop()
        self.replaced_at[point][self.values[point]] = math.inf

    def happens(self, chance):
        return self.is_unruly and self.rng.random() < chance

    def later(self, send):
        """Perhaps never, perhaps twice, and perhaps after what follows it."""
        for _ in range(0 if self.happens(0.15) else 1 + self.happens(0.15)):
            delay = self.rng.expovariate(1 / 15) if self.happens(0.3) else 0
            asyncio.get_running_loop().call_later(min(delay, 40), send)

    async def run(self, station):
        """The station hears of each change, and gets a turn five times a second."""
        while True:
            await asyncio.sleep(0.2)
            changed = [point for point in POINTS if self.rng.random() < 0.15 / point**2]
            for point in changed:
                self.change(point)
            if self.happens(0.005):
                self.mute = {self.rng.choice(POINTS)}
            elif self.rng.random() < 0.01 or not self.is_unruly:
                self.mute = set()
            station.turn(changed)


class Iec104:
    def __init__(self, plant, tagged):
        clock_error = plant.rng.choice([0, -86400, 40, 7200])
        self.plant, self.tagged = plant, tagged
        self.server = Iec104Station(dict(plant.values), clock_error, k=plant.rng.choice([1, 12]))
        self.server.terminates = plant.rng.random() < 0.7
        self.server.answer_cause = plant.rng.choice([20, 20, 37])

    def config(self):
        return {"kind": "iec104", "common_address": STATION}, lambda point: {"ioa": point}

    def turn(self, changed):
        plant, station = self.plant, self.server
        station.left_out = plant.mute
        station.answer_seconds = plant.rng.uniform(0, 6) if plant.happens(0.2) else 0
        if plant.happens(0.004):
            station.stall(plant.rng.uniform(1, 25))
        for point in changed:
            event = station.change(point, plant.values[point], self.tagged)
            if point in plant.mute:
                continue
            if self.tagged:
                plant.later(lambda event=event: station.send(event))
            elif not plant.happens(0.15):  # without tags, nothing could show a change of order
                station.send(*[event] * (1 + plant.happens(0.15)))


class Dnp3:
    def __init__(self, plant):
        self.plant = plant
        size = plant.rng.choice([249, 10])
        self.server = Dnp3Station(plant.values, segment_bytes=size, spoil=self.spoil)

    def config(self):
        return {"kind": "dnp3", "outstation_address": STATION}, lambda point: {"index": point}

    def spoil(self, frames):
        plant = self.plant
        if plant.happens(0.2):  # its number comes round again after 16 polls
            delay = plant.rng.uniform(0, 12)
            asyncio.get_running_loop().call_later(delay, self.server.send, frames)
        if plant.happens(0.01):
            return plant.rng.sample(frames, len(frames) - plant.happens(0.5))
        return [each * (1 + plant.happens(0.1)) for each in frames]

    def turn(self, changed):
        plant, station = self.plant, self.server
        station.left_out = plant.mute
        station.answer_seconds = plant.rng.uniform(0, 20) if plant.happens(0.03) else 0
        point = plant.rng.choice(POINTS)
        old = analog_event(point, plant.rng.choice([*plant.replaced_at[point]]))
        station.events = old * plant.happens(0.3)
        if plant.happens(0.05):
            station.send(station.frames(0xF0 | plant.rng.randrange(16), 130, old))


class Iec61850:
    def __init__(self, plant):
        self.plant, self.server = plant, MmsStation(plant.values)
        self.server.delays = self.delays

    def config(self):
        return {"kind": "iec61850"}, lambda n: {"reference": f"LD/MMXU{n}.TotW", "power_unit": "MW"}

    def delays(self):
        plant = self.plant
        first = plant.rng.uniform(0, 20) if plant.happens(0.03) else 0.05
        return [first, *[first + plant.rng.uniform(0, 12)] * plant.happens(0.2)]

    def turn(self, changed):
        self.server.left_out = self.plant.mute


class Modbus:
    def __init__(self, plant, echoes):
        self.plant, self.registers = plant, {}
        self.server = Meter({1: self.registers}, echoes=echoes)
        self.server.spoil = lambda pdu: None if plant.happens(0.03) else pdu
        self.turn(())

    def config(self):
        keys = {"table": "input", "address_base": 0, "type": "int16"}
        return {"kind": "modbus"}, lambda point: keys | {"address": 50 * point}

    def turn(self, changed):
        plant, meter = self.plant, self.server
        self.registers.clear()
        self.registers |= {50 * k: v for k, v in plant.values.items() if k not in plant.mute}
        meter.delay = plant.rng.uniform(0, 3) if plant.happens(0.05) else 0.1
        if plant.happens(0.1):
            meter.repeats = plant.rng.choice(["at once", "before the next"])


class Mqtt:
    def __init__(self, plant, style):
        self.plant, self.style, self.server = plant, style, Broker()
        self.clock_error = plant.rng.choice([0, -3, 40])
        self.turns = itertools.count()

    def config(self):
        keys = {"topic": "site"} | ({} if self.style == "untimed" else {"timestamp_field": "t"})
        source = {"kind": "mqtt", "report_by_exception": self.style == "by exception"}
        return source, lambda point: keys | {"field": f"p{point}"}

    def turn(self, changed):
        plant, broker = self.plant, self.server
        if plant.happens(0.004):
            broker.stall(plant.rng.uniform(1, 25))
        points = POINTS if next(self.turns) % 10 == 0 else changed
        message = {f"p{point}": plant.values[point] for point in points}
        if self.style == "by exception":
            # It promises to leave out only what has not changed, so it can only fail as a whole.
            message |= {"quality": "bad"} if plant.mute else {}
        else:
            message = {k: v for k, v in message.items() if int(k[1:]) not in plant.mute}
        text = json.dumps(message | {"t": time.time() + self.clock_error})
        if self.style == "timed":
            plant.later(lambda: broker.publish("site", text))
        elif self.style == "by exception":
            broker.publish("site", text)
            if plant.happens(0.1):
                plant.later(lambda: broker.publish("site", text))
        elif not plant.happens(0.15):
            for _ in range(1 + plant.happens(0.15)):
                broker.publish("site", text)


STATIONS = [
    pytest.param(lambda x: Iec104(x, True), id="iec104 tagged", marks=pytest.mark.peer),
    pytest.param(lambda x: Iec104(x, False), id="iec104 untagged", marks=pytest.mark.peer),
    pytest.param(Iec61850, id="iec61850", marks=pytest.mark.peer),
    pytest.param(Dnp3, id="dnp3"),
    pytest.param(lambda x: Modbus(x, True), id="modbus"),
    pytest.param(lambda x: Modbus(x, False), id="modbus without ids"),
    *(
        pytest.param(lambda x, style=style: Mqtt(x, style), id=f"mqtt {style}")
        for style in ("timed", "untimed", "by exception")
    ),
]


async def judged(reader, plant, newest):
    """Whether the next reading is good. The sound lines of a failed one are judged too."""
    try:
        found, is_good = await reader.read(), True
    except SomeLines as error:
        found, is_good = error.rest, False
    except UserError:
        return False
    for line in found.lines:
        replaced_at = plant.replaced_at[int(line.id)][round(line.flow_mw)]
        assert found.taken_at <= found.times[line.id] <= replaced_at + SLACK, "too young"
        assert not is_good or now() - replaced_at <= MAX_AGE + POLL, "outdated"
        place = [*plant.replaced_at[int(line.id)]].index(round(line.flow_mw))
        assert place >= newest.get(line.id, 0), "an older value has replaced a newer"
        newest[line.id] = place
    return is_good


@pytest.mark.parametrize("seed", range(int(os.environ.get("GRIDFLY_SEEDS", "5"))))
@pytest.mark.parametrize("make", STATIONS)
@virtual
async def test_no_good_reading_is_outdated_and_no_age_too_low(make, seed):
    station = make(plant := Plant(seed))
    source, keys_of = station.config()
    if source["kind"] in ("iec104", "iec61850"):
        pytest.importorskip("hat.drivers")
    async with station.server as server:
        points = [{"id": str(point), "limit_mw": 30000} | keys_of(point) for point in POINTS]
        source |= {"host": "127.0.0.1", "port": server.port, "points": points, "max_age": MAX_AGE}
        running, newest, good = asyncio.create_task(plant.run(station)), {}, {}
        async with reading(source) as reader:
            for phase, seconds in enumerate((10, UNRULY_SECONDS, CALM_SECONDS, 30)):
                plant.is_unruly, good[phase], end = phase == 1, [], now() + seconds
                while now() < end:
                    good[phase].append(await judged(reader, plant, newest))
                    await asyncio.sleep(POLL)
        running.cancel()
    assert sum(good[1]) > 10
    assert all(good[3])
