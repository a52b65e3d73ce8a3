"""IEC 104 as real stations speak it, on virtual time."""

import asyncio
import signal
import time

import pytest

from tests.support.processes import free_port
from tests.support.sources import read_once, reading, until
from tests.support.stations import (
    CYCLIC,
    INTERROGATED,
    SPONTANEOUS,
    STATION,
    STOP,
    STOPPED,
    Iec104Station,
    report,
)
from tests.support.virtual_time import now, virtual

pytestmark = pytest.mark.peer
pytest.importorskip("hat.drivers")
BOTH = {"a": 70, "b": 30}
CLOCKS = pytest.mark.parametrize("clock_error", [0, -86400, 7200])
TEST_BIT, INVALID, SUBSTITUTED = 0x80, 0x80, 0x20


def source(station, **keys):
    points = [{"id": name, "ioa": ioa, "limit_mw": 100} for ioa, name in enumerate("ab", 1)]
    address = {"host": "127.0.0.1", "port": station.port, "common_address": STATION}
    return {"kind": "iec104", **address, "points": points, "max_age": 15, **keys}


def two_points(**habits):
    return Iec104Station({1: 70.0, 2: 30.0}, **habits)


def is_error(outcome):
    return isinstance(outcome, str)


@pytest.mark.parametrize(
    "habits", [{}, {"terminates": False}, {"confirms": False}, {"answer_cause": 37}], ids=str
)
@virtual
async def test_points_that_never_change_stay_good_by_few_interrogations(habits):
    async with two_points(**habits) as station, reading(source(station)) as reader:
        assert await reader.outcomes(120) == [BOTH] * 120
    assert (station.starts, station.interrogations) == (1, 16)


@pytest.mark.parametrize(("cut", "outcome"), [(0, BOTH), (1, None), (7, None)])
@virtual
async def test_a_sequence_with_a_tag_on_each_element_is_read_only_if_its_length_fits(cut, outcome):
    sequence = bytes.fromhex("238214000a00010000 4600009600040a0e0c1a 1e00009600040a0e0c1a")

    class Sequences(Iec104Station):
        def send(self, *asdus):
            super().send(*(sequence[: -cut or None] if x[0] == 13 else x for x in asdus))

    async with Sequences({1: 0.0}) as station:
        found = await read_once(source(station))
    assert found == outcome if outcome else is_error(found)


@pytest.mark.parametrize("how", ["silent", "hangs up", STOP, STOPPED])
@virtual
async def test_standby_is_noticed_and_the_link_left_to_the_control_centre(how):
    async with two_points() as station, reading(source(station)) as reader:
        await reader.becomes(BOTH)
        station.on_standby = how
        if how in (STOP, STOPPED):
            station.say(how)
        seen = await reader.outcomes(850)
        assert all(map(is_error, seen[15:]))
        assert all("on standby for 900 s" in each for each in seen[30:])
        assert station.starts == 1
        assert (await reader.outcomes(100))[-1] == BOTH


async def test_a_daemon_on_standby_says_so_and_tries_again_on_a_reload(lab):
    async with two_points() as station:
        lab.config("a", free_port(), mesh={"estimator": "tally"}, source=source(station))
        daemon = lab.node("a")
        await until(lambda: station.interrogations)
        station.say(STOP)
        await until(lambda: "on standby for 900 s" in lab.output("a"))
        daemon.send_signal(signal.SIGHUP)
        await until(lambda: station.interrogations > 1)


@virtual
async def test_a_control_centre_that_keeps_taking_the_link_back_is_disturbed_ever_less():
    def take_back():
        for writer in station.writers:
            writer.close()

    async with two_points() as station, reading(source(station, standby_wait=100)) as reader:
        await reader.outcomes(1400, take_back)
    assert station.starts == 3 + 3


@pytest.mark.parametrize("seconds", [3, 40])
@virtual
async def test_a_network_that_fails_is_not_taken_for_standby(seconds):
    class Unlucky(Iec104Station):
        def _take(self, frame, *rest):
            if len(frame) > 6 and self.interrogations in (2, 5, 8):
                self.stall(seconds)
            return super()._take(frame, *rest)

    async with Unlucky({1: 70.0, 2: 30.0}) as station, reading(source(station)) as reader:
        seen = await reader.outcomes(240)
    assert seen[-1] == BOTH
    assert not any("standby" in each for each in seen)


@virtual
async def test_a_station_that_is_too_busy_to_answer_keeps_its_connection():
    async with two_points() as station, reading(source(station)) as reader:
        await reader.becomes(BOTH)
        station.refuses = True
        assert "older than max_age" in (await reader.outcomes(20))[-1]
        station.refuses = False
        assert (await reader.outcomes(10))[-1] == BOTH
    assert station.starts == 1


@pytest.mark.parametrize("habits", [{"terminates": False}, {"answer_cause": 37}], ids=str)
@virtual
async def test_a_point_that_an_interrogation_leaves_out_is_not_confirmed(habits):
    async with two_points(**habits) as station, reading(source(station, interrogate=5)) as reader:
        await reader.becomes(BOTH)
        station.left_out = {2}
        assert all("ioa 2 is no longer in" in x for x in (await reader.outcomes(60))[10:])


@pytest.mark.parametrize("then", [[], [report(2, 31.0, CYCLIC | TEST_BIT)]], ids=["none", "test"])
@virtual
async def test_a_cyclic_point_is_current_only_while_it_comes(then):
    async with two_points(left_out={2}) as station, reading(source(station)) as reader:
        seen = await reader.outcomes(40, lambda: station.send(report(2, 30.0, CYCLIC)))
        assert seen[5:] == [BOTH] * 35
        seen = await reader.outcomes(40, lambda: station.send(*then))
        assert all("the oldest is 'b'" in each for each in seen[15:])


@virtual
async def test_a_line_is_as_old_as_its_breakers_position():
    async with Iec104Station({1: 70.0}) as station:
        point = {"id": "a", "ioa": 1, "breaker_ioa": 2, "limit_mw": 100}
        async with reading(source(station, points=[point])) as reader:
            seen = await reader.outcomes(10, lambda: station.send(report(2, True, CYCLIC)))
            assert seen[-1] == {"a": 70}
            assert "older than max_age" in (await reader.outcomes(16))[-1]


@CLOCKS
@pytest.mark.parametrize("tagged", [True, False])
@virtual
async def test_a_buffer_of_old_events_does_not_replace_the_present_value(clock_error, tagged):
    then = time.time() + clock_error - 600
    backlog = [report(1, 20.0 + i, SPONTANEOUS, then + i if tagged else None) for i in range(40)]
    async with two_points(backlog=backlog) as station, reading(source(station)) as reader:
        for _ in range(300):
            assert await reader.outcome() == BOTH
            await asyncio.sleep(0.05)


@CLOCKS
@virtual
async def test_events_count_at_once_and_in_their_order_whatever_the_clock(clock_error):
    async with two_points(clock_error=clock_error) as station, reading(source(station)) as reader:
        await reader.becomes(BOTH)
        station.send(station.change(1, 50.0))
        await reader.becomes({"a": 50, "b": 30}, seconds=1.1)
        asked, late = station.interrogations, station.change(1, 40.0)
        for value in (60.0, 80.0, 10.0):
            await asyncio.sleep(0.1)
            station.send(station.change(1, value))
            await reader.becomes({"a": value, "b": 30}, seconds=0.05)
        assert station.interrogations == asked
        station.send(late)
        await asyncio.sleep(0.01)
        assert await reader.outcome() == {"a": 10, "b": 30}
        station.clock_error -= 3600
        station.send(station.change(1, 90.0))
        await reader.becomes({"a": 90, "b": 30}, seconds=1.1)


@virtual
async def test_an_old_substituted_value_is_held_back_like_any_other():
    async with two_points() as station, reading(source(station, accept_substituted=True)) as reader:
        await reader.becomes(BOTH)
        station.send(report(1, 5.0, SPONTANEOUS, time.time() - 600, SUBSTITUTED))
        await asyncio.sleep(0.01)
        assert await reader.outcome() == BOTH


@virtual
async def test_a_backlog_that_the_network_holds_up_is_not_taken_to_be_over():
    async with two_points() as station, reading(source(station)) as reader:
        await reader.becomes(BOTH)
        station.stall(3)
        station.answer_seconds = 1
        station.send(report(1, 5.0, SPONTANEOUS))
        await asyncio.sleep(3.1)
        assert await reader.outcome() == BOTH


@virtual
async def test_an_old_event_that_happens_to_match_does_not_let_in_those_after_it():
    then = time.time() - 600
    backlog = [report(1, 0.0, SPONTANEOUS, then), report(1, 55.0, SPONTANEOUS, then + 1)]
    async with (
        Iec104Station({1: 0.0, 2: 30.0}, backlog=backlog) as station,
        reading(source(station)) as reader,
    ):
        await reader.outcome()
        await asyncio.sleep(0.1)
        assert await reader.outcome() == {"a": 0, "b": 30}


@virtual
async def test_the_rest_of_an_abandoned_answer_is_as_old_as_its_own_question():
    async with two_points() as station, reading(source(station, max_age=60)) as reader:
        await reader.becomes(BOTH)
        station.answer_seconds = 40
        await reader.outcomes(31)
        asked_by = now()
        await until(lambda: station.interrogations == 3, 60)
        station.send(report(1, 71.0, INTERROGATED), report(2, 31.0, INTERROGATED))
        await reader.becomes({"a": 71, "b": 31}, seconds=0.1)
        assert (await reader.read()).taken_at < asked_by


@virtual
async def test_a_bad_quality_counts_at_once_even_if_its_age_is_not_known():
    async with two_points() as station, reading(source(station)) as reader:
        await reader.becomes(BOTH)
        station.send(report(1, 70.0, SPONTANEOUS, time.time(), INVALID))
        await reader.becomes("ioa 1 is marked invalid", seconds=0.05)


@virtual
async def test_events_of_a_point_that_no_answer_lists_count_once_they_keep_pace():
    backlog = [report(2, 20.0 + i, SPONTANEOUS, time.time() - 600 + i) for i in range(9)]
    async with (
        two_points(left_out={2}, backlog=backlog) as station,
        reading(source(station)) as reader,
    ):
        assert all(map(is_error, await reader.outcomes(5)))
        seen = await reader.outcomes(40, lambda: station.send(station.change(2, 30.0)))
        assert seen[2:] == [BOTH] * 38


@pytest.mark.parametrize("tagged", [True, False])
@virtual
async def test_a_slow_station_with_restless_flows_is_good_and_mostly_left_alone(tagged):
    def swing():
        station.send(station.change(1, 20.0 + now() * 7 % 60, tagged))

    async with two_points(answer_seconds=2) as station, reading(source(station)) as reader:
        seen = await reader.outcomes(120, swing)
        assert not any(map(is_error, seen[2:]))
        assert len({each["a"] for each in seen[-30:]}) > 25
    assert station.interrogations <= 17


@virtual
async def test_a_station_that_waits_for_each_acknowledgement():
    values = dict.fromkeys(range(100, 300), 1.0) | {1: 70.0, 2: 30.0}
    async with Iec104Station(values, k=1) as station:
        assert await read_once(source(station)) == BOTH


@virtual
async def test_data_that_comes_before_the_start_is_confirmed():
    async with two_points(early=[report(1, 5.0, SPONTANEOUS)] * 3) as station:
        assert await read_once(source(station)) == BOTH
