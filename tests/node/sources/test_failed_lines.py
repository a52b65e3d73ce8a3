"""One meter that fails leaves its source's other lines to be used beside the far ends."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from node.errors import UserError
from node.readings.sampler import Sampler
from node.sources.base.subscription import Subscription
from node.sources.base.values import SomeLines, Value
from node.sources.tables import watched_file
from node.system import clock
from protocol.link.ends import LineEnds, MeterReading
from protocol.link.pairing import FarEnd
from protocol.metric import Line
from protocol.settings import Settings
from tests.node.sources.test_modbus_devices import source as modbus
from tests.support.mocks import Meter
from tests.support.sources import measured, reading

HEADER = "line,flow_mw,limit_mw,quality\na,30,100,good\n"


@pytest.fixture(autouse=True)
def no_wait_for_files(monkeypatch):
    monkeypatch.setattr(watched_file, "_AT_REST_SECONDS", 0)


async def rest_of(reader):
    with pytest.raises(SomeLines, match=r"'b'|line 3") as failure:
        await reader.read()
    return {line.id: line.flow_mw for line in failure.value.rest.lines}


@pytest.mark.parametrize(
    "row", ["b,20,100,bad", "b,,100,good", "b,NaN,100,good", "b,9e4,100,ok", ""]
)
async def test_a_files_row(tmp_path, row):
    (tmp_path / "f.csv").write_text(f"{HEADER}{row}\n")
    async with reading({"kind": "file", "path": "f.csv", "expect": ["b"]}, tmp_path) as reader:
        assert await rest_of(reader) == {"a": 30}


async def test_a_pushed_row():
    async with reading({"kind": "push"}) as reader:
        with pytest.raises(UserError, match="bad"):
            reader.source.accept(HEADER + "b,20,100,bad")
        assert await rest_of(reader) == {"a": 30}


@pytest.mark.parametrize(
    "broken",
    [
        {"address": 1, "no_value": [-1]},
        {"address": 70},
        {"unit": 9},
        {"host": "127.0.0.1", "port": 1},
    ],
    ids=["no value", "refused", "dead behind its gateway", "another host is down"],
)
async def test_a_modbus_point(broken):
    async with (
        Meter({1: {0: 30, 1: -1}, 12: {0: 40}}) as meter,
        reading(modbus(meter, {"b": broken, "a": {}, "c": {"unit": 12}})) as reader,
    ):
        assert await rest_of(reader) == {"a": 30, "c": 40}


async def test_a_subscribed_point_and_a_line_whose_limit_it_gives():
    class Told(Subscription):
        async def listen(self):
            self.latest |= {"a": Value(30, "x"), "b": "is flagged", "c": Value(5, "x")}
            self.note_in_service()
            await asyncio.Event().wait()

        def awaited(self):
            return None

    points = [{"id": "a", "limit_mw": 100}, {"id": "b"}, {"id": "c", "limit_point": "b"}]
    table = {"kind": "mqtt", "host": "h", "points": [x | {"topic": x["id"]} for x in points]}
    async with reading(table) as reader:
        reader.source = Told(reader.config.source, reader.config.source.points, "broker")
        assert await rest_of(reader) == {"a": 30}


@pytest.mark.parametrize("paired", [True, False])
async def test_only_a_line_that_is_too_old_is_given_up(tmp_path, monkeypatch, paired):
    now = datetime.now(UTC)
    rows = f"a,30,100,{now.isoformat()}\nb,20,100,{(now - timedelta(hours=1)).isoformat()}\n"
    (tmp_path / "f.csv").write_text("line,flow_mw,limit_mw,at\n" + rows)
    table = {"kind": "file", "path": "f.csv", "columns": {"timestamp": "at"}, "max_age": 60}
    ends, offers = LineEnds(1), asyncio.Queue()
    ends.pair("here", [FarEnd("b", "there", 1)] * paired)
    ends.lines_by_others = 2
    lent = MeterReading(Line("b", 25, 100), clock.now() - 3)
    monkeypatch.setattr(ends, "_borrow", lambda *_: lent)
    sampler = Sampler(measured(table, tmp_path), Settings(2), offers.put_nowait, ends)
    running = asyncio.create_task(sampler.run())
    offer = await offers.get()
    running.cancel()
    assert (offer and offer.p_mw, sampler.borrowed) == ((55, ("b",)) if paired else (None, ()))
    assert sampler.taken_at == (lent.taken_at if paired else None)
