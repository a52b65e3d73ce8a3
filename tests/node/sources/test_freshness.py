"""Old values that could pass for new ones, by MQTT, Modbus, file and push."""

import asyncio
import json
import os
import time
from datetime import UTC, datetime

import pytest

from protocol.settings import Settings
from tests.support.mocks import Broker, Meter
from tests.support.sources import measured, reading
from tests.support.virtual_time import now, virtual

BOTH = {"a": 70, "b": 30}


def mqtt(broker, point, **keys):
    points = [{"id": x, "limit_mw": 100, "topic": "site", "field": x} | point for x in "ab"]
    address = {"host": "127.0.0.1", "port": broker.port}
    return {"kind": "mqtt", **address, "points": points, "max_age": 15, **keys}


def publish(broker, **message):
    broker.publish("site", json.dumps(message))


@pytest.mark.parametrize(
    ("point", "message", "confirms"),
    [
        ({}, lambda: {"a": 70}, True),
        ({"timestamp_field": "t"}, lambda: {"t": time.time()}, True),
        ({"timestamp_field": "t"}, lambda: {"t": time.time() - 600}, False),
        ({"timestamp_field": "t"}, dict, False),
        ({}, lambda: {"quality": "bad"}, False),
        ({}, lambda: {"q": 24}, False),
    ],
)
@virtual
async def test_what_confirms_a_value_that_is_reported_by_exception(point, message, confirms):
    async with Broker() as broker, reading(mqtt(broker, point, report_by_exception=True)) as reader:
        await reader.outcome()
        publish(broker, **BOTH, t=time.time())
        seen = await reader.outcomes(30, lambda: publish(broker, **message()))
    assert [each == BOTH for each in seen[15:]] == [confirms] * 15


@virtual
async def test_a_value_from_before_the_connection_is_not_confirmed():
    """Its change may have been reported while we were away."""
    stamped = {"timestamp_field": "t"}
    async with (
        Broker() as broker,
        reading(mqtt(broker, stamped, report_by_exception=True)) as reader,
    ):
        await reader.outcome()
        publish(broker, **BOTH, t=time.time() - 10)
        seen = await reader.outcomes(10, lambda: publish(broker, t=time.time()))
    assert (seen[0] == BOTH, seen[-1] == BOTH) == (True, False)


@virtual
async def test_an_older_message_undoes_neither_a_value_nor_a_bad_quality():
    async with Broker() as broker, reading(mqtt(broker, {"timestamp_field": "t"})) as reader:
        await reader.outcome()
        publish(broker, **BOTH, t=(at := time.time()))
        publish(broker, a=1, b=1, t=at - 2)
        assert await reader.outcomes(1) == [BOTH]
        publish(broker, **BOTH, t=time.time(), quality="bad")
        publish(broker, **BOTH, t=at + 0.5)
        assert "its quality is 'bad'" in (await reader.outcomes(1))[0]


@virtual
async def test_a_repeat_undoes_no_failure_and_renews_nothing():
    async with Broker() as broker, reading(mqtt(broker, {"timestamp_field": "t"})) as reader:
        await reader.outcome()
        publish(broker, **BOTH, t=(at := time.time() + 5))
        await reader.becomes(BOTH)
        first = await reader.read()
        await reader.outcomes(5, lambda: publish(broker, **BOTH, t=at))
        assert (await reader.read()).taken_at == first.taken_at
        broker.publish("site", "garbled")
        publish(broker, **BOTH, t=at)
        assert "not JSON" in (await reader.outcomes(1))[0]


@virtual
async def test_a_late_message_confirms_only_as_of_its_time_though_its_clock_is_ahead():
    stamped = {"timestamp_field": "t"}
    async with (
        Broker() as broker,
        reading(mqtt(broker, stamped, report_by_exception=True)) as reader,
    ):
        await reader.outcome()
        publish(broker, **BOTH, t=time.time() + 50)
        seen = await reader.outcomes(18, lambda: publish(broker, t=time.time() + 30))
    assert "older than max_age" in seen[-1]


@virtual
async def test_a_publishers_clock_that_is_ahead_hides_no_delay_and_may_be_set_right():
    async with Broker() as broker, reading(mqtt(broker, {"timestamp_field": "t"})) as reader:
        await reader.outcome()
        seen = await reader.outcomes(3, lambda: publish(broker, **BOTH, t=time.time() + 50))
        assert seen == [BOTH] * 3
        seen = await reader.outcomes(400, lambda: publish(broker, **BOTH, t=time.time()))
        assert all("older than max_age" in each for each in seen[15:290])
        assert seen[310:] == [BOTH] * 90


@virtual
async def test_a_message_that_the_network_held_back_shows_its_age():
    async with Broker() as broker, reading(mqtt(broker, {})) as reader:
        await reader.outcomes(5)
        broker.stall(8)
        publish(broker, **BOTH)
        await asyncio.sleep(8.1)
        assert 8 < now() - (await reader.read()).taken_at < 10


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
@pytest.mark.parametrize("repeats", ["at once", "before the next"])
@pytest.mark.parametrize("flows", [BOTH, {"a": 30, "b": 30}, {"a": 70}], ids=str)
@virtual
async def test_a_second_reply_with_no_transaction_id_is_not_taken_for_the_next(
    framing, repeats, flows
):
    point = {"limit_mw": 100, "table": "input", "address_base": 0, "type": "int16"}
    points = [point | {"id": name, "address": 50 * i} for i, name in enumerate(flows)]
    registers = {50 * i: flow for i, flow in enumerate(flows.values())}
    async with Meter({1: registers}, framing == "rtu", delay=0.1, echoes=False) as meter:
        address = {"host": "127.0.0.1", "port": meter.port, "framing": framing}
        async with reading({"kind": "modbus", **address, "points": points}) as reader:
            assert await reader.outcomes(2) == [flows] * 2
            meter.repeats, registers[0] = repeats, 31
            assert await reader.outcomes(5) == [flows | {"a": 31}] * 5


class Clocks:
    """Real ones that a test can move on, and whose wall clock it can set."""

    def __init__(self, monkeypatch):
        self.passed = self.step = 0
        wall, monotonic = time.time, time.clock_gettime
        monkeypatch.setattr(time, "time", lambda: wall() + self.passed + self.step)
        monkeypatch.setattr(time, "clock_gettime", lambda which: monotonic(which) + self.passed)


@pytest.fixture
def clocks(monkeypatch):
    return Clocks(monkeypatch)


def table(flow, stamp=""):
    return f"line,flow,limit,at\na,{flow},100,{stamp}\n"


def write(path, text):
    path.write_text(text)
    os.utime(path, (time.time() - 1,) * 2)


async def test_a_file_goes_stale_though_the_clock_steps_back(tmp_path, clocks):
    source = {"kind": "file", "path": "flows.csv", "stale_after": 60}
    write(tmp_path / "flows.csv", table(70))
    async with reading(source, tmp_path) as reader:
        first = await reader.read()
        clocks.passed, clocks.step = 50, -3600
        assert (await reader.read()).taken_at == pytest.approx(first.taken_at, abs=1)
        clocks.passed = 61
        assert "not rewritten for over 60 s" in await reader.outcome()
        async with reading(source, tmp_path) as restarted:
            assert "its time is in the future" in await restarted.outcome()
        write(tmp_path / "flows.csv", table(30))
        assert await reader.outcome() == {"a": 30}


async def test_an_older_copy_of_a_file_does_not_replace_the_newer(tmp_path):
    source, path = {"kind": "file", "path": "flows.csv", "stale_after": 60}, tmp_path / "flows.csv"
    async with reading(source, tmp_path) as reader:
        for flow, age, wanted in ((70, 10, 70), (30, 40, 70), (50, 1, 50)):
            path.write_text(table(flow))
            os.utime(path, (time.time() - age,) * 2)
            assert await reader.outcome() == {"a": wanted}


async def test_a_file_server_whose_clock_is_ahead_is_believed_from_its_next_write(tmp_path):
    source, path = {"kind": "file", "path": "flows.csv", "stale_after": 60}, tmp_path / "flows.csv"
    async with reading(source, tmp_path) as reader:
        for lead, wanted in ((500, "its time is in the future"), (501, {"a": 70})):
            path.write_text(table(70))
            os.utime(path, (time.time() + lead,) * 2)
            await reader.becomes(wanted, seconds=5)


def test_a_file_may_be_as_old_as_its_stale_after_unless_max_age_is_set():
    file, tally = {"kind": "file", "path": "x", "stale_after": 60}, Settings(1, estimator="tally")
    sources = file, {"kind": "combined", "parts": [file]}, file | {"max_age": 20}
    assert [measured(each).policy.max_age_in(tally) for each in sources] == [60, 60, 20]


@pytest.mark.parametrize("zone", ["+00:00", ""])
@pytest.mark.parametrize("kind", ["file", "push"])
async def test_a_row_is_as_old_as_its_timestamp_and_never_gives_way_to_an_older(
    tmp_path, clocks, kind, zone
):
    def give(flow, at):
        text = table(flow, f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M:%S}{zone}")
        write(tmp_path / "flows.csv", text) if kind == "file" else reader.source.accept(text)

    source = {"kind": kind, "columns": {"timestamp": "at"}, "max_age": 30}
    async with reading(
        source | {"path": "flows.csv"} if kind == "file" else source, tmp_path
    ) as reader:
        give(70, at := time.time())
        assert await reader.outcome() == {"a": 70}
        give(30, at - 5)
        assert await reader.outcome() == {"a": 70}
        clocks.passed, clocks.step = 40, -35
        give(70, at)
        assert "older than max_age" in await reader.outcome()
        give(50, at + 40)
        assert await reader.outcome() == {"a": 50}


async def test_local_timestamps_go_on_when_summer_time_ends():
    async with reading({"kind": "push", "columns": {"timestamp": "at"}}) as reader:
        for flow, stamp in ((70, "2026-10-25 02:59:55"), (30, "2026-10-25 02:00:00")):
            reader.source.accept(table(flow, stamp))
            assert await reader.outcome() == {"a": flow}
