import asyncio
import json
import socket
import struct
from pathlib import Path

import pytest

from node.errors import UserError
from node.schema.files import validate
from node.sources.base.source import checked_read
from node.sources.modbus.source import decode_registers
from node.sources.registry import Measured, open_source
from protocol.settings import Settings
from tests.support.equipment import start_modbus
from tests.support.processes import free_port, run

POINT = {
    "id": "a",
    "limit_mw": 90,
    "table": "input",
    "address": 0,
    "address_base": 0,
    "type": "int16",
}


def source(port=502, *points, **keys):
    listed = [POINT | point for point in points or [{}]]
    return {"kind": "modbus", "host": "127.0.0.1", "port": port, "points": listed, **keys}


def measured(*arguments, **keys):
    return validate(Measured, {"source": source(*arguments, **keys)}, Path("node.toml"))


def decoded(point, registers):
    return decode_registers(measured(502, point).source.points[0], registers)


@pytest.mark.parametrize(
    ("point", "registers", "value"),
    [
        ({}, [0xFFFE], -2),
        ({"type": "uint16"}, [0xFFFE], 65534),
        ({"type": "int32"}, [0x0001, 0x0002], 65538),
        ({"type": "int32", "word_order": "little"}, [0xFFFE, 0xFFFF], -2),
        ({"type": "float32"}, [0x41F0, 0x0000], 30),
        ({"type": "float64", "word_order": "little"}, [0, 0, 0, 0x403E], 30),
    ],
)
def test_types_and_word_orders(point, registers, value):
    assert decoded(point, registers) == value


@pytest.mark.parametrize(
    ("point", "registers"),
    [
        ({"no_value": [0x8000], "scale": 0.1}, [0x8000]),
        ({"no_value": [-32768]}, [0x8000]),
        ({"type": "float32", "no_value": [-9999.9]}, [0xC61C, 0x3F9A]),
        ({"type": "float32"}, [0x7FC0, 0]),
    ],
)
def test_sentinels_are_matched_before_scaling(point, registers):
    with pytest.raises(UserError, match="has no value"):
        decoded(point, registers)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"address_base": 1}, "address must be from 1"),
        ({"no_value": [1 << 20]}, "does not fit"),
        ({"tabel": "x"}, r"source.points\['a'\].tabel: unknown key; did you mean table"),
    ],
)
def test_a_bad_point_is_refused(point, message):
    with pytest.raises(UserError, match=message):
        measured(502, point)


def test_measure_shows_raw_and_scaled_values_and_error_replies(lab):
    port = free_port(socket.SOCK_STREAM)
    start_modbus(lab, port, [1, 300])
    scaled = {"address": 2, "address_base": 1, "scale": 0.1, "sign": -1}
    config = lab.config("a", 47, source=source(port, scaled, {"id": "b", "table": "holding"}))
    lines = json.loads(run("measure", config, "--json").stdout)["lines"]
    assert [(each["raw"], each["flow_mw"]) for each in lines] == [
        ("0x012C = 300", -30),
        ("0x0007 = 7", 7),
    ]
    lab.config("a", 47, source=source(port, {"address": 500}))
    assert "exception 2, illegal address" in run("measure", config).stderr


async def test_a_late_reply_does_not_answer_the_next_request():
    requests = []

    async def slow_once(reader, writer):
        """Answers the first request only when another follows it, as a lagging gateway does."""
        while request := await reader.read(12):
            requests.append(request)
            if len(requests) > 1:
                value = 111 if writer in stalled else 222
                writer.write(request[:2] + struct.pack(">HHBBBH", 0, 5, 1, 4, 2, value))
            stalled.add(writer)
        writer.close()

    stalled = set()
    async with await asyncio.start_server(slow_once, "127.0.0.1", 0) as server:
        config = measured(server.sockets[0].getsockname()[1], deadline=0.5)
        device = open_source(config)
        with pytest.raises(UserError, match=r"no valid answer|deadline"):
            await checked_read(device, 0, config.policy, Settings(1))
        assert (await device.read(0)).lines[0].flow_mw == 222
        await device.close()
    assert [request[7] for request in requests] == [4, 4]  # two reads, and no retry between them
