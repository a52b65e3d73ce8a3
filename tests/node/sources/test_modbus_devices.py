"""Modbus as real devices speak it."""

import asyncio
import struct
import time

import pytest

from node.errors import UserError
from tests.support.mocks import Meter
from tests.support.sources import measured, read_once, reading, until

POINT = {"limit_mw": 100, "table": "input", "address": 0, "address_base": 0, "type": "int16"}
APART = {"a": {}, "b": {"address": 50}}
TWO = {1: {0: 30, 50: 20}}


def source(meter, points, **keys):
    listed = [POINT | {"id": name} | point for name, point in points.items()]
    listed = [{key: value for key, value in each.items() if value is not None} for each in listed]
    address = {"host": meter.host, "port": meter.port}
    return {"kind": "modbus", **address, "points": listed, "deadline": 10, **keys}


async def one(point, *words):
    async with Meter({1: dict(enumerate(words))}) as meter:
        return await read_once(source(meter, {"a": point}))


async def test_units_behind_a_gateway_share_one_connection():
    async with Meter({1: {0: 30}, 7: {0: 20}}, one_client=True) as gateway:
        points = {"a": {}, "b": {"unit": 7}}
        assert await read_once(source(gateway, points)) == {"a": 30, "b": 20}
        assert gateway.connections == 1
        await until(lambda: not gateway.writers)
        failure = await read_once(source(gateway, points | {"c": {"unit": 9}}))
    assert f":{gateway.port} unit 9: line 'c': exception 11, no answer behind" in failure


async def test_hosts_are_read_side_by_side_and_a_dead_one_is_named():
    class Waiting(Meter):
        async def serve(self, reader, writer):
            await both_asked.wait()
            await super().serve(reader, writer)

    both_asked = asyncio.Barrier(2)
    async with Waiting({1: {0: 30}}) as first:
        async with Waiting({1: {0: 20}}) as second:
            config = source(first, {"a": {}, "b": {"host": "localhost", "port": second.port}})
            assert await read_once(config) == {"a": 30, "b": 20}
        both_asked = asyncio.Barrier(1)
        assert f"localhost:{second.port} unit 1: line 'b': cannot connect" in await read_once(
            config
        )


@pytest.mark.parametrize("order", ["ABCD", "CDAB", "BADC", "DCBA"])
@pytest.mark.parametrize(("kind", "code", "value"), [("float32", "f", 42.5), ("int32", "i", -77)])
async def test_every_order_of_bytes(order, kind, code, value):
    wire = bytes(struct.pack(">" + code, value)["ABCD".index(letter)] for letter in order)
    point = {
        "type": kind,
        "word_order": "big" if order in ("ABCD", "BADC") else "little",
        "byte_order": "big" if order in ("ABCD", "CDAB") else "little",
    }
    assert await one(point, *struct.unpack(">2H", wire)) == {"a": value}


async def test_swapped_bytes_are_not_read_as_a_flow_of_nothing():
    assert '42.5 with word_order = "big" and byte_order = "little"' in await one(
        {"type": "float32"}, 0x2A42, 0
    )


@pytest.mark.parametrize(
    ("kind", "words"),
    [("sign_magnitude16", [0x8000 | 12000]), ("sign_magnitude32", [0x8000, 12000])],
)
async def test_sign_and_magnitude(kind, words):
    assert await one({"type": kind, "scale": 0.001}, *words) == {"a": -12}


@pytest.mark.parametrize("exponent_at", [1, 9, 400])
async def test_an_exponent_that_changes_in_mid_poll_never_gives_a_wrong_flow(exponent_at):
    def rescale(pdu):
        if len(meter.requests) % 11 == 0:
            coarse = registers[0] == 5000
            registers.update({0: 500 if coarse else 5000, exponent_at: -1 if coarse else -2})
        return pdu

    registers = {0: 5000, exponent_at: -2}
    async with Meter({1: registers}, spoil=rescale) as meter:
        async with reading(source(meter, {"a": {"exponent_address": exponent_at}})) as reader:
            seen = [await reader.outcome() for _ in range(20)]
        assert seen == [{"a": 50}] * 20
    assert "its exponent is -32768" in await one({"exponent_address": 1}, 5, 0x8000)


async def test_rtu_frames_over_tcp():
    async with Meter(TWO, rtu=True) as meter:
        assert await read_once(source(meter, APART, framing="rtu")) == {"a": 30, "b": 20}
        assert "check unit and framing" in await read_once(source(meter, APART, deadline=0.3))


async def test_a_silent_device_is_named_even_if_the_daemon_stalls_over_the_deadline():
    def stall(_):
        time.sleep(0.4)

    async with Meter(TWO, spoil=stall) as meter:
        assert "check unit and framing" in await read_once(source(meter, APART, deadline=0.3))


async def test_a_late_rtu_reply_on_the_next_connection_is_not_taken_for_another_line():
    class SerialServer(Meter):
        async def serve(self, reader, writer):
            write = writer.write

            def lagging(reply):
                """Holds back b's first reply, and passes it on ahead of the next one."""
                if len(self.requests) == 2:
                    held.append(reply)
                else:
                    write(b"".join([*held, reply]))
                    held.clear()

            writer.write = lagging
            await super().serve(reader, writer)

    held = []
    async with (
        SerialServer(TWO, rtu=True) as meter,
        reading(source(meter, APART, framing="rtu", deadline=1)) as reader,
    ):
        assert "line 'b': no valid answer" in await reader.outcome()
        assert await reader.outcome() == {"a": 30, "b": 20}


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ({"deaf_after_connecting": 1}, {"connect_pause": 1.5}),
        ({"deaf_after_replying": 0.04}, {"request_pause": 0.05}),
        ({"hangs_up": True}, {}),
    ],
)
async def test_devices_that_need_pauses_or_hang_up(fault, cure):
    async with Meter(TWO, **fault) as meter, reading(source(meter, APART, **cure)) as reader:
        assert [await reader.outcome() for _ in range(3)] == [{"a": 30, "b": 20}] * 3


async def test_hanging_up_lets_another_client_in():
    async with Meter(TWO, one_client=True) as meter:
        async with reading(source(meter, APART)) as holder:
            await holder.read()
            assert "is another client connected?" in await read_once(source(meter, APART))
        await until(lambda: not meter.writers)
        async with reading(source(meter, APART, hang_up=True)) as polite:
            await polite.read()
            await until(lambda: not meter.writers)
            assert await read_once(source(meter, APART)) == {"a": 30, "b": 20}


async def test_adjacent_points_take_one_request():
    points = {f"l{i}": {"address": 2 * i, "type": "int32"} for i in range(24)}
    async with Meter({1: {i: i % 2 * i for i in range(48)}}, delay=0.09) as meter:
        found = await read_once(source(meter, points, deadline=2))
    assert found == {f"l{i}": 2 * i + 1 for i in range(24)}
    assert meter.requests == [(1, 4, 0, 48)]


@pytest.mark.parametrize(("addresses", "longest"), [([0, 1, 5, 6], 125), ([0, 1, 2, 3], 2)])
async def test_a_joined_request_that_is_refused_is_split_for_good(addresses, longest):
    points = {f"l{at}": {"address": at} for at in addresses}
    async with (
        Meter({1: {at: at + 1 for at in addresses}}, longest=longest) as meter,
        reading(source(meter, points, max_gap=10)) as reader,
    ):
        assert await reader.outcome() == {f"l{at}": at + 1 for at in addresses}
        meter.requests.clear()
        await reader.read()
    assert meter.requests == [(1, 4, 0, 2), (1, 4, addresses[2], 2)]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda pdu: pdu[:1] + b"\x07" + pdu[2:], "its byte count is 7"),
        (lambda pdu: pdu[:-1], "with 1 bytes, not 2"),
        (lambda pdu: pdu[:1] + b"\x04" + pdu[2:] * 2, "its byte count is 4"),
        (lambda pdu: b"\x03" + pdu[1:], "the reply is to function 3"),
        (lambda pdu: pdu[:1], "no valid answer"),
    ],
)
async def test_a_reply_that_does_not_fit_its_request_is_an_error(spoil, message):
    async with Meter(TWO, spoil=spoil) as meter:
        assert message in await read_once(source(meter, APART, deadline=1))


async def test_limits_in_amperes_and_from_a_register():
    points = {
        "a": {"limit_mw": None, "limit_a": 1000, "voltage_kv": 110},
        "b": {"limit_mw": None, "limit_point": "rating", "address": 1},
        "rating": {"limit_mw": None, "address": 2, "scale": 0.1},
    }
    registers = {0: 30, 1: 20, 2: 800}
    async with Meter({1: registers}) as meter, reading(source(meter, points)) as reader:
        limits = {line.id: line.limit_mw for line in (await reader.read()).lines}
        assert limits == pytest.approx({"a": 190.5256, "b": 80})
        registers[2] = 0
        assert "'rating' gives 0, which is no limit" in await reader.outcome()


async def test_a_real_overload_is_valid_and_five_times_the_limit_is_not():
    assert await one({}, 350) == {"a": 350}
    assert "line 'a': -501 MW is implausible" in await one({}, -501)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"limit_mw": None}, "limit_mw is required"),
        ({"limit_a": 5}, "has both limit_mw and limit_a"),
        ({"limit_mw": None, "limit_a": 5}, "limit_a needs voltage_kv"),
        ({"limit_mw": None, "limit_point": "x"}, "'x' is not the id of any point"),
        ({"limit_mw": None, "limit_point": "a"}, "takes none itself"),
        ({"exponent_address": 0}, "lies within the value"),
    ],
)
def test_a_point_that_makes_no_sense_is_refused(point, message):
    with pytest.raises(UserError, match=message):
        measured(source(Meter({}, port=502), {"a": point}))
