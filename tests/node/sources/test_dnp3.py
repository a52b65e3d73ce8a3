"""The DNP3 source, against opendnp3's outstation."""

import signal

import pytest
from dnp3.datalink.frame import DataLinkFrame
from dnp3.datalink.parser import FrameParser

from tests.support.mocks import Proxy
from tests.support.peers import STATION, Peer
from tests.support.sources import read_once, reading, until

pytestmark = pytest.mark.peer
LINK_STATUS, READ, CONFIRM = 11, 1, 0


def source(port, points=None, **keys):
    listed = [
        {"id": name, "limit_mw": 100} | point
        for name, point in (points or {"a": {"index": 0}}).items()
    ]
    address = {"host": "127.0.0.1", "port": port, "outstation_address": STATION}
    return {"kind": "dnp3", **address, "points": listed, "deadline": 10, **keys}


@pytest.fixture
def outstation():
    with Peer("Dnp3Outstation") as peer:
        peer("set", 0, 70.5)
        peer("start")
        yield peer


async def test_floats_keep_their_fraction_and_each_flag_fails_the_reading(outstation):
    async with reading(source(outstation.port)) as reader:
        for flags, word in [
            (0x00, "offline"),
            (0x03, "not yet set"),
            (0x05, "cut off from its device"),
            (0x09, "forced"),
            (0x11, "forced"),
            (0x21, "over range"),
            (0x41, "out of calibration"),
        ]:
            await reader.becomes({"a": 70.5})
            outstation("set", 0, 0.0, flags)
            await reader.becomes(f"line 'a': analog input 0 is {word}")
            outstation("set", 0, 70.5)


async def test_mistakes_are_named(outstation):
    async with reading(source(outstation.port, {"a": {"index": 5}})) as reader:
        await reader.becomes("analog input 5 is offline and not yet set")
    assert "input 900 is not in the" in await read_once(
        source(outstation.port, {"a": {"index": 900}})
    )
    for wrong in ({"outstation_address": 99}, {"master_address": 99}):
        found = await read_once(source(outstation.port, deadline=1, **wrong))
        assert "an answer from address" in found
        assert "to address 1" in found


async def test_many_points_scattered_or_in_several_fragments_and_a_second_outstation(outstation):
    for index in range(600):
        outstation("set", index, index / 8)
    outstation("set", 0, 7.0, 1, STATION + 1)
    for indices in (range(600), range(0, 600, 7)):
        points = {f"l{i}": {"index": i} for i in indices}
        points["far"] = {"index": 0, "outstation_address": STATION + 1}
        async with reading(source(outstation.port, points)) as reader:
            await reader.becomes({f"l{i}": i / 8 for i in indices} | {"far": 7})


async def test_a_frozen_outstation_and_a_restart(outstation):
    async with reading(source(outstation.port, deadline=1, timeout=2)) as reader:
        await reader.becomes({"a": 70.5})
        outstation.process.send_signal(signal.SIGSTOP)
        await reader.becomes("an answer from address 10")
        outstation.process.send_signal(signal.SIGCONT)
        await reader.becomes({"a": 70.5})
        outstation.__exit__()
        await reader.becomes("no connection")
        outstation.__enter__()
        outstation("start")
        await reader.becomes("offline and not yet set")
        outstation("set", 0, 12.0)
        await reader.becomes({"a": 12})


@pytest.mark.parametrize(
    ("kind", "opened", "closed"),
    [("single", False, True), ("double", "DETERMINED_OFF", "DETERMINED_ON")],
)
async def test_an_open_line_counts_as_zero(outstation, kind, opened, closed):
    outstation("set", 0, 0.25)
    points = {"a": {"index": 0, "breaker_index": 3, "breaker_type": kind}}
    async with reading(source(outstation.port, points)) as reader:
        await reader.becomes("its breaker: ")
        outstation("set", 3, closed)
        await reader.becomes({"a": 0.25})
        outstation("set", 3, opened)
        await reader.becomes({"a": 0})


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        (lambda objects: objects + b"\xc8\x01\x00\x00\x00\x07", {"a": 70.5}),
        (lambda objects: b"\xc8\x01\x00\x00\x00\x07" + objects, "cannot be read (group 200"),
        (lambda objects: objects[:1] + b"\x01" + objects[2:], "integers where floats"),
    ],
)
async def test_an_unknown_or_unasked_object(outstation, change, outcome):
    def altered(frame):
        header, data = frame.header, frame.user_data
        data = data[:5] + change(data[5:]) if len(data) > 5 else data
        return DataLinkFrame.build(
            header.destination, header.source, header.control, data
        ).to_bytes()

    parser = FrameParser()
    async with (
        Proxy(outstation.port, lambda data: b"".join(map(altered, parser.feed(data)))) as proxy,
        reading(source(proxy.port)) as reader,
    ):
        await reader.becomes(outcome)


async def test_a_whole_run_sends_only_reads_confirmations_and_answers_to_keep_alives(outstation):
    def sent():
        return list(FrameParser().feed(bytes(proxy.sent)))

    def upkeep():
        return [each.header.control.function_code for each in sent() if not each.user_data]

    async with Proxy(outstation.port) as proxy, reading(source(proxy.port)) as reader:
        await reader.becomes({"a": 70.5})
        await until(lambda: len(upkeep()) > 2)
        assert proxy.connections == 1
        for writer in proxy.writers:
            writer.close()
        await until(lambda: proxy.connections > 1)
        outstation("set", 0, 12.0)
        await reader.becomes({"a": 12})
    assert sum(len(each.to_bytes()) for each in sent()) == len(proxy.sent)
    assert set(upkeep()) == {LINK_STATUS}
    assert {each.user_data[2] for each in sent() if each.user_data} == {READ, CONFIRM}
