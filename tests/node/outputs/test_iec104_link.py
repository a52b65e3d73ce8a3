"""Our outstation's rules for starting and stopping, frame by frame."""

import asyncio
import contextlib
import socket

import pytest

from node.config.node import OutstationConfig
from tests.support.processes import free_port
from tests.support.stations import (
    START,
    STARTED,
    STOP,
    STOPPED,
    TERMINATED,
    TEST,
    TESTED,
    i_frame,
    interrogation,
    next_frame,
    s_frame,
    u_frame,
)

pytestmark = pytest.mark.peer
STATUS = dict.fromkeys(["r_cf", "stress", "total_mw", "nodes", "threshold", "stress_threshold"], 1)
ASK = i_frame(0, 0, interrogation(6, 1))


@contextlib.asynccontextmanager
async def master():
    pytest.importorskip("hat.drivers")
    from node.outputs.iec104 import Outstation

    port = free_port(socket.SOCK_STREAM)
    status = STATUS | {"partial": False, "healthy": True, "alarm": False}
    outstation = Outstation(OutstationConfig(listen=f"127.0.0.1:{port}"), lambda: status)
    async with outstation.serving(), asyncio.timeout(30):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.closing(writer):
            yield reader, writer


async def up_to(reader, ending):
    frames = [await next_frame(reader)]
    while not frames[-1].endswith(ending):
        frames.append(await next_frame(reader))
    return frames


@pytest.mark.parametrize("was_started", [False, True])
async def test_data_for_a_stopped_link_is_not_acknowledged(was_started):
    async with master() as (reader, writer):
        if was_started:
            writer.write(u_frame(START) + u_frame(STOP))
            await up_to(reader, u_frame(STOPPED))
        writer.write(ASK)
        assert await reader.read(6) == b""


@pytest.mark.parametrize(
    ("then", "answer"), [(b"", STOPPED), (u_frame(START), STARTED)], ids=["stop", "restart"]
)
async def test_a_stop_is_confirmed_only_once_all_data_is_acknowledged(then, answer):
    async with master() as (reader, writer):
        writer.write(u_frame(START) + ASK)
        frames = await up_to(reader, interrogation(TERMINATED, 1))
        sent = sum(len(each) > 6 for each in frames)
        writer.write(u_frame(STOP) + s_frame(sent - 1) + u_frame(TEST))
        assert u_frame(STOPPED) not in await up_to(reader, u_frame(TESTED))
        writer.write(then + s_frame(sent) + u_frame(TEST))
        assert await up_to(reader, u_frame(TESTED)) == [u_frame(answer), u_frame(TESTED)]
