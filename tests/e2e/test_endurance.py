"""An hour's worth of polls against equipment that misbehaves."""

import asyncio
import contextlib
import itertools
import socket
import sys
from importlib.util import find_spec

import psutil
import pytest

from tests.support.mocks import Broker, Meter, Server
from tests.support.processes import free_port
from tests.support.sources import until

pytestmark = pytest.mark.slow
POLLS = 3600  # the tally's, at its usual tick
REGISTERS = {1: {0: 30, 50: 20}}
REGISTER = {"limit_mw": 100, "table": "input", "address_base": 0, "type": "int16"}
POINTS = {
    "modbus": [REGISTER | {"id": f"l{at}", "address": at} for at in (0, 50)],
    "mqtt": [{"id": "a", "limit_mw": 100, "topic": "a"}],
    "dnp3": [{"id": "a", "limit_mw": 100, "outstation_address": 1, "index": 0}],
    "iec104": [{"id": "a", "limit_mw": 100, "common_address": 1, "ioa": 1}],
}
# The daemon, counting its polls into a file and reconnecting as much faster as it polls.
HURRIED = """
import itertools, pathlib, sys
from launcher.cli import main
from node import sampler
from node.sources import subscription
subscription._RECONNECT_SECONDS = (0.002, 0.01)
polls, read = itertools.count(1), sampler.checked_read
def counted(*arguments):
    if (count := next(polls)) % 600 == 0:
        pathlib.Path(f"{sys.argv[2]}.{count}").touch()
    return read(*arguments)
sampler.checked_read = counted
main()
"""


class Babbler(Server):
    async def serve(self, reader, writer):
        await reader.read(1)
        writer.write(b"\x68\x04\x0b\x00\x00\x00" + bytes(range(256)))  # starts as IEC 104 would


def equipment():
    turns = itertools.count()
    return {
        "wrong-count": Meter(
            REGISTERS, spoil=lambda pdu: pdu[:1] + bytes([next(turns) % 99]) + pdu[2:]
        ),
        "silent": Meter(REGISTERS, spoil=lambda pdu: None),
        "flapping": Meter(REGISTERS, spoil=lambda pdu: pdu if next(turns) % 3 else b"\x84\x06"),
        "hangs-up": Meter(REGISTERS, hangs_up=True),
        "wrong-framing": Meter(REGISTERS, rtu=True),
        "no-connack": Broker(connack_after=3600),
        "refuses": Broker(refusal=5),
        "no-grant": Broker(grants=False),
        "garbage": Broker(garbage=b"\xff" * 99),
    }


@pytest.mark.timeout(600)
async def test_descriptors_memory_and_log_stay_bounded(lab):
    async def watch(name, kind, port):
        source = {"kind": kind, "host": "127.0.0.1", "port": port, "points": POINTS[kind]}
        source |= {"poll": 0.001, "deadline": 0.008 if name in ("silent", "wrong-framing") else 1}
        lab.config(name, free_port(), mesh={"estimator": "tally", "tick": 0.2}, source=source)
        command = [sys.executable, "-c", HURRIED, "node", f"{name}.toml"]
        daemon, usage = psutil.Process(lab.spawn(command, name).pid), []
        for polls in (600, 600 + POLLS):
            await until((lab.folder / f"{name}.toml.{polls}").exists, 500)
            usage.append((daemon.num_fds(), daemon.memory_info().rss))
        daemon.terminate()
        (fds_before, memory_before), (fds, memory) = usage
        assert fds <= fds_before + 2, name
        assert memory < memory_before + (2 << 20), name
        assert len(lab.output(name).splitlines()) < 40, name
        assert "Traceback" not in lab.output(name), name

    async with contextlib.AsyncExitStack() as stack:
        kinds = [kind for kind in POINTS if kind != "iec104" or find_spec("hat")]
        babbler = await stack.enter_async_context(Babbler())
        watches = [watch(f"dead-{kind}", kind, free_port(socket.SOCK_STREAM)) for kind in kinds]
        watches += [watch(f"babbling-{kind}", kind, babbler.port) for kind in kinds]
        for name, mock in equipment().items():
            await stack.enter_async_context(mock)
            watches.append(watch(name, "modbus" if isinstance(mock, Meter) else "mqtt", mock.port))
        await asyncio.gather(*watches)
