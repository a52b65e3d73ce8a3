"""With the tally, a change that comes unasked does not wait for the poll."""

import asyncio
import contextlib
import sys
import threading

import pytest

from node.readings.sampler import Sampler
from node.sources.tables import watched_file
from protocol.settings import Settings
from tests.support.mocks import Broker, Meter
from tests.support.sources import measured, until
from tests.support.stations import STATION, Iec104Station

NEVER = {"poll": 3600, "max_age": 7200}
POINT = {"id": "a", "limit_mw": 500}


@contextlib.asynccontextmanager
async def sampling(source, folder, **keys):
    """Yields the MW of each offer, once the first has been made."""
    offers = []
    sampler = Sampler(
        measured(source | NEVER | keys, folder),
        Settings(1, estimator="tally"),
        lambda offer: offers.append(offer and offer.p_mw),
    )
    task = asyncio.create_task(sampler.run())
    try:
        yield offers
    finally:
        task.cancel()
        await asyncio.wait([task])


def replace(path, flow):
    path.with_suffix(".new").write_text(f"line,flow,limit\na,{flow},500\n")
    path.with_suffix(".new").replace(path)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a file is only polled")
async def test_a_file_that_is_replaced_is_read_without_waiting_for_it_to_rest(
    tmp_path, monkeypatch
):
    replace(tmp_path / "f.csv", 50)
    async with sampling({"kind": "file", "path": "f.csv"}, tmp_path) as offers:
        await until(lambda: offers == [50])
        monkeypatch.setattr(watched_file, "_AT_REST_SECONDS", 60)
        replace(tmp_path / "other.csv", 1)
        replace(tmp_path / "f.csv", 80)
        await until(lambda: offers == [50, 80])


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a file is only polled")
async def test_a_file_that_is_renamed_into_place_before_its_last_write_waits_for_that(tmp_path):
    replace(tmp_path / "f.csv", 50)
    async with sampling({"kind": "file", "path": "f.csv"}, tmp_path) as offers:
        await until(lambda: offers == [50])
        with (tmp_path / "f.new").open("w", buffering=1) as file:
            file.write("line,flow,limit\na,60,500\n")
            (tmp_path / "f.new").replace(tmp_path / "f.csv")
            await asyncio.sleep(0.5)  # in which the short file must not be believed
            file.write("b,20,500\n")
        await until(lambda: len(offers) > 1)
    assert offers == [50, 80]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a file is only polled")
async def test_a_folder_that_is_moved_aside_and_made_anew_is_watched_again(tmp_path, monkeypatch):
    (folder := tmp_path / "flows").mkdir()
    replace(folder / "f.csv", 50)
    async with sampling({"kind": "file", "path": "flows/f.csv"}, tmp_path, poll=0.2) as offers:
        await until(lambda: offers == [50])
        folder.rename(tmp_path / "old")
        folder.mkdir()
        replace(folder / "f.csv", 60)
        await until(lambda: 60 in offers)
        monkeypatch.setattr(watched_file, "_AT_REST_SECONDS", 60)  # which only a watch can skip
        replace(folder / "f.csv", 70)
        await until(lambda: 70 in offers)


def mqtt(broker):
    address = {"host": "127.0.0.1", "port": broker.port}
    return {"kind": "mqtt", **address, "points": [POINT | {"topic": "a"}]}


async def first_message(broker, offers):
    await until(lambda: broker.subscribers)
    broker.publish("a", "50")
    await until(lambda: offers and offers[-1])


async def test_an_mqtt_message_is_handed_on_and_so_is_a_bad_one(tmp_path):
    async with Broker() as broker, sampling(mqtt(broker), tmp_path) as offers:
        await first_message(broker, offers)
        broker.publish("a", "80")
        await until(lambda: offers[-1] == 80)
        count = len(offers)
        broker.publish("a", "nonsense")
        await until(lambda: len(offers) > count)


async def test_a_flood_of_messages_does_not_flood_a_device_that_is_read_beside_them(tmp_path):
    register = {"id": "b", "limit_mw": 500, "table": "holding", "address": 0, "address_base": 0}
    async with Broker() as broker, Meter({1: {0: 0}}) as meter:
        modbus = {"kind": "modbus", "host": "127.0.0.1", "port": meter.port}
        parts = [mqtt(broker), modbus | {"points": [register | {"type": "int16"}]}]
        async with sampling({"kind": "combined", "parts": parts}, tmp_path) as offers:
            await first_message(broker, offers)
            count, began = len(offers), asyncio.get_running_loop().time()
            for step in range(40):
                broker.publish("a", str(100 + 100 * (step % 2)))
                await asyncio.sleep(0.01)
            broker.publish("a", "400")
            await until(lambda: offers[-1] == 400)
            assert len(offers) - count <= 2 + 2 * (asyncio.get_running_loop().time() - began)


@pytest.mark.peer
@pytest.mark.parametrize("combined", [False, True])
async def test_an_iec_104_event_is_handed_on(tmp_path, combined):
    async with Iec104Station({1: 50.0}) as station:
        address = {"host": "127.0.0.1", "port": station.port, "common_address": STATION}
        source = {"kind": "iec104", **address, "points": [POINT | {"ioa": 1}]}
        source = {"kind": "combined", "parts": [source]} if combined else source
        async with sampling(source, tmp_path) as offers:
            await until(lambda: offers == [50])
            station.send(station.change(1, 80.0))
            await until(lambda: offers[-1] == 80)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a file is only polled")
@pytest.mark.parametrize("is_a_link", [False, True])
async def test_no_file_is_read_on_the_event_loop(tmp_path, monkeypatch, is_a_link):
    path, new, threads = tmp_path / "f.csv", tmp_path / "new", []
    replace(path, 50)
    async with sampling({"kind": "file", "path": "f.csv"}, tmp_path) as offers:
        await until(lambda: offers == [50])
        opened = watched_file.opened
        monkeypatch.setattr(
            watched_file, "opened", lambda x: threads.append(threading.get_ident()) or opened(x)
        )
        if is_a_link:
            new.symlink_to("elsewhere")
        new.write_text("line,flow,limit\na,80,500\n")
        new.replace(path)
        await until(lambda: offers == [50, 80])
    assert threads and threading.get_ident() not in threads
