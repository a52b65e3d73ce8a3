"""The IEC 104 source, against c104's outstation."""

import signal
import struct

import pytest

from node.errors import UserError
from node.sources.base import stations
from node.system import clock
from tests.support.mocks import Proxy
from tests.support.peers import STATION, Peer
from tests.support.sources import measured, read_once, reading, until

pytestmark = pytest.mark.peer


def source(port, points=None, **keys):
    listed = [
        {"id": name, "limit_mw": 100} | point
        for name, point in (points or {"a": {"ioa": 1}}).items()
    ]
    address = {"host": "127.0.0.1", "port": port, "common_address": STATION}
    return {"kind": "iec104", **address, "points": listed, "deadline": 10, **keys}


@pytest.fixture
def outstation():
    with Peer("Iec104Outstation") as peer:
        peer("set", 1, 70.5)
        peer("start")
        yield peer


def frames(data):
    while data:
        frame, data = data[: data[1] + 2], data[data[1] + 2 :]
        yield bytes(frame)


@pytest.mark.parametrize(
    ("kinds", "first", "second", "scale"),
    [
        (("M_ME_NA_1", "M_ME_TD_1"), 0.25, -0.5, 200),
        (("M_ME_NB_1", "M_ME_TE_1"), 500, -1000, 0.1),
        (("M_ME_NC_1", "M_ME_TF_1"), 50, -100, 1),
    ],
)
async def test_values_by_interrogation_and_spontaneously(outstation, kinds, first, second, scale):
    for ioa, kind in enumerate(kinds, 2):
        outstation("set", ioa, first, None, kind)
    points = {"plain": {"ioa": 2, "scale": scale}, "tagged": {"ioa": 3, "scale": scale}}
    async with reading(source(outstation.port, points)) as reader:
        assert await reader.outcome() == pytest.approx({"plain": 50, "tagged": 50}, abs=0.01)
        for ioa, kind in enumerate(kinds, 2):
            outstation("set", ioa, second, None, kind)
        await reader.becomes(pytest.approx({"plain": -100, "tagged": -100}, abs=0.01))


@pytest.mark.parametrize("kind", ["M_ME_TE_1", "M_ME_TF_1"])
async def test_neighbouring_points_with_time_tags(kind):
    """c104 sends those as a sequence, with a tag on each element."""
    with Peer("Iec104Outstation") as outstation:
        outstation("set", 1, 70, None, kind)
        outstation("set", 2, 30, None, kind)
        outstation("start")
        points = {"a": {"ioa": 1}, "b": {"ioa": 2}}
        assert await read_once(source(outstation.port, points)) == {"a": 70, "b": 30}


async def test_each_quality_flag_fails_the_reading_until_it_clears(outstation):
    async with reading(source(outstation.port)) as reader:
        for flag, word in [
            ("Invalid", "invalid"),
            ("NonTopical", "not topical"),
            ("Overflow", "overflow"),
            ("Blocked", "blocked"),
            ("Substituted", "substituted"),
        ]:
            await reader.becomes({"a": 70.5})
            outstation("set", 1, 0, flag)
            await reader.becomes(f"line 'a': ioa 1 is marked {word}")
            outstation("set", 1, 70.5)
    outstation("set", 1, 5, "Substituted")
    assert await read_once(source(outstation.port, accept_substituted=True)) == {"a": 5}


async def test_mistakes_are_named(outstation):
    outstation("set", 2, 0.5, None, "M_ME_NA_1")
    outstation("set", 3, True, None, "M_SP_NA_1")
    outstation("set", 4, 9000)
    for point, message in [
        ({"ioa": 9}, "line 'a': ioa 9 has not been received"),
        ({"ioa": 2}, "give its full range in MW as scale"),
        ({"ioa": 3}, "is a position, not a measurement"),
        ({"ioa": 4}, "implausible"),
        ({"ioa": 1, "breaker_ioa": 4}, "its breaker: ioa 4 is no position"),
        ({"ioa": 1, "common_address": 11}, "at address 11; check common_address"),
    ]:
        assert message in await read_once(source(outstation.port, {"a": point}))
    with pytest.raises(UserError, match="'a' and 'b' have the same ioa"):
        measured(source(1, {"a": {"ioa": 1}, "b": {"ioa": 1}}))


async def test_several_stations_and_hosts(outstation):
    outstation("set", 1, 20, None, "M_ME_NC_1", 11)
    with Peer("Iec104Outstation") as other:
        other("set", 1, 5)
        other("start")
        points = {
            "a": {"ioa": 1},
            "b": {"ioa": 1, "common_address": 11},
            "c": {"ioa": 1, "port": other.port},
        }
        assert await read_once(source(outstation.port, points)) == {"a": 70.5, "b": 20, "c": 5}


async def test_an_unchanged_value_stays_good_only_while_the_link_lives(outstation):
    async with reading(
        source(outstation.port, keep_alive=0.1, deadline=1, timeout=2, max_age=3)
    ) as reader:
        await reader.becomes({"a": 70.5})
        began = clock.now()
        while (await reader.read()).taken_at < began + 1.5:
            await until(lambda since=clock.now(): clock.now() > since + 0.1)  # noqa: B008
        outstation.process.send_signal(signal.SIGSTOP)
        await reader.becomes("line 'a': the outstation has stopped answering")
        await reader.becomes("no connection")
        outstation.process.send_signal(signal.SIGCONT)
        await reader.becomes({"a": 70.5})

        outstation.__exit__()
        await reader.becomes("no connection")
        outstation.__enter__()
        outstation("set", 1, 12)
        outstation("start")
        await reader.becomes({"a": 12})


async def test_a_point_that_is_taken_out_of_the_outstation_stops_counting(outstation):
    async with reading(source(outstation.port, interrogate=0.1)) as reader:
        await reader.becomes({"a": 70.5})
        outstation("set", 1, 71)
        outstation("remove", 1)
        await reader.becomes("ioa 1 is no longer in the outstation's answer")


@pytest.mark.parametrize(
    ("kind", "opened", "closed"), [("M_SP_TB_1", False, True), ("M_DP_NA_1", "OFF", "ON")]
)
async def test_an_open_line_counts_as_zero(outstation, monkeypatch, kind, opened, closed):
    outstation("set", 2, closed, None, kind)
    async with reading(source(outstation.port, {"a": {"ioa": 1, "breaker_ioa": 2}})) as reader:
        await reader.becomes({"a": 70.5})
        outstation("set", 2, opened, None, kind)
        await reader.becomes({"a": 0})
        monkeypatch.setattr(stations, "_METER_LAG_SECONDS", 0)
        await reader.becomes("its breaker is open, but its meter shows 70.5 MW")
        outstation("set", 1, 0.3)
        await reader.becomes({"a": 0})
        outstation("set", 2, opened, "Invalid", kind)
        await reader.becomes("its breaker: ioa 2 is marked invalid")
    outstation("set", 2, opened, None, kind)
    inverted = {"a": {"ioa": 1, "breaker_ioa": 2, "breaker_inverted": True}}
    assert await read_once(source(outstation.port, inverted)) == {"a": 0.3}


@pytest.mark.parametrize("fault", ["private", "cut"])
async def test_a_private_asdu_is_skipped_and_a_cut_one_is_asked_for_again(outstation, fault):
    def spoil(frame):
        if struct.pack("<f", 33) not in frame or frame[8] != 3:  # only the spontaneous one
            return frame
        spoilt.append(frame)
        if fault == "private":
            return frame[:6] + bytes([200]) + frame[7:]
        return bytes([0x68, frame[1] - 2]) + frame[2:-2]

    spoilt = []
    async with (
        Proxy(outstation.port, lambda data: b"".join(map(spoil, frames(data)))) as proxy,
        reading(source(proxy.port)) as reader,
    ):
        await reader.becomes({"a": 70.5})
        outstation("set", 1, 33)
        await until(lambda: spoilt)
        await reader.becomes({"a": 33 if fault == "cut" else 70.5})
        interrogations = [each for each in frames(proxy.sent) if len(each) > 6]
        assert len(interrogations) == (2 if fault == "cut" else 1)
        outstation("set", 1, 34)
        await reader.becomes({"a": 34})
        assert proxy.connections == 1


async def test_a_whole_run_sends_only_interrogations_and_link_upkeep(outstation):
    keys = {"keep_alive": 0.1, "interrogate": 0.3, "standby_wait": 0.1}
    async with Proxy(outstation.port) as proxy, reading(source(proxy.port, **keys)) as reader:
        for value in range(12):
            outstation("set", 1, value)
            await reader.becomes({"a": value})
        await until(lambda: proxy.sent.count(b"\x64\x01\x06") > 2)
        for writer in proxy.writers:
            writer.close()
        await until(lambda: proxy.connections > 1)
        await reader.becomes({"a": 11})
    sent = list(frames(proxy.sent))
    assert {each[6:] for each in sent if len(each) > 6} == {
        bytes([100, 1, 6, 0, STATION, 0, 0, 0, 0, 20])
    }
    acknowledgement, start, test = 0x01, 0x07, 0x43
    assert {each[2] for each in sent if len(each) == 6} - {acknowledgement} == {start, test}
