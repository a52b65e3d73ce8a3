"""DNP3 as real outstations speak it, on virtual time."""

import asyncio

import pytest

from node.errors import UserError
from tests.support.sources import read_once, reading
from tests.support.stations import STATION, Dnp3Station, analog_event
from tests.support.virtual_time import now, virtual

BOTH = {"a": 70, "b": 30}


def source(station, **keys):
    points = [{"id": name, "index": i, "limit_mw": 100} for i, name in enumerate("ab")]
    address = {"host": "127.0.0.1", "port": station.port, "outstation_address": STATION}
    return {"kind": "dnp3", **address, "points": points, "max_age": 15, **keys}


def two_points(**habits):
    return Dnp3Station({0: 70.0, 1: 30.0}, **habits)


@virtual
async def test_an_event_in_the_answer_neither_replaces_a_value_nor_hides_its_flag():
    async with two_points(events=analog_event(0, 5)) as station, reading(source(station)) as reader:
        assert await reader.outcome() == BOTH
        station.flags = 0x05
        assert "analog input 0 is cut off from its device" in await reader.outcome()
        station.flags, station.left_out = 1, {0}
        assert "analog input 0 is not in the outstation's answer" in await reader.outcome()


@pytest.mark.parametrize("rest", [b"\0", analog_event(0, 5)[:-1]])
@virtual
async def test_an_answer_whose_length_does_not_fit_is_not_guessed_at(rest):
    async with two_points(events=rest) as station:
        assert "does not fit its objects" in await read_once(source(station))


@pytest.mark.parametrize(("ranges", "seconds"), [("refused", 0), ("ignored", 16)])
@virtual
async def test_an_outstation_that_only_reads_all_points(ranges, seconds):
    async with two_points(ranges=ranges) as station, reading(source(station)) as reader:
        assert (await reader.outcomes(30))[seconds:] == [BOTH] * (30 - seconds)
    assert station.qualifiers.count(1) == 1


@pytest.mark.parametrize("link_function", [3, 4])
@virtual
async def test_link_frames_that_are_repeated(link_function):
    habits = {"segment_bytes": 8, "link_function": link_function}
    async with two_points(**habits, spoil=lambda frames: [2 * x for x in frames]) as station:
        assert await read_once(source(station)) == BOTH


@virtual
async def test_a_slow_outstation_is_said_to_be_so_and_then_read_with_its_true_age():
    async with two_points(answer_seconds=2.5) as station, reading(source(station)) as reader:
        assert "after the deadline of 2 s; raise deadline" in await reader.outcome()
        assert await reader.outcomes(20) == [BOTH] * 20
        found = await reader.read()
        assert 2.5 < now() - found.taken_at < 6
        station.answer_seconds = 12
        late = [each for each in await reader.outcomes(5) if each != BOTH]
        assert late[0].endswith("raise deadline if it is slow")


@pytest.mark.parametrize(("every", "connections"), [(2, 3), (30, 11)])
@virtual
async def test_another_master_is_given_way_to_but_an_idle_link_is_reopened(every, connections):
    async with two_points() as station, reading(source(station)) as reader:
        for _ in range(10):
            await reader.outcome()
            await asyncio.sleep(every)
            for writer in station.writers:
                writer.close()
            await asyncio.sleep(3)
    assert station.connections == connections


@pytest.mark.parametrize("dead", [0, 1])
@virtual
async def test_a_dead_address_on_a_link_costs_the_others_nothing(dead):
    async with two_points() as station:
        config = source(station)
        config["points"][dead]["outstation_address"] = STATION + 1
        async with reading(config) as reader:
            for _ in range(40):
                with pytest.raises(UserError, match="no answer from address 11") as failure:
                    await reader.read()
                assert [line.id for line in failure.value.rest.lines] == ["ba"[dead]]
                await asyncio.sleep(1)
    assert station.connections == 1
