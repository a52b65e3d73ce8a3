"""MQTT as real brokers and publishers speak it."""

import asyncio
import inspect
import json
import socket

import paho.mqtt.client as paho
import psutil
import pytest

from node.errors import UserError
from node.sources.mqtt.config import MqttPoint
from node.sources.mqtt.payload import parse_payload
from node.system import clock
from tests.support.equipment import MOSQUITTO, send, start_broker
from tests.support.mocks import Broker
from tests.support.processes import free_port, wait_for
from tests.support.sources import measured, read_once, reading, until
from tests.support.virtual_time import virtual

needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")
POINT = {"id": "a", "limit_mw": 100, "topic": "site"}
NOW = 1_800_000_000


def source(port, *points, **keys):
    listed = [POINT | point for point in points or [{}]]
    return {"kind": "mqtt", "host": "127.0.0.1", "port": port, "points": listed, **keys}


@pytest.mark.parametrize(
    ("point", "payload", "expected"),
    [
        ({}, b'"12.5"', (12.5, None)),
        ({}, b"12.5\0", (12.5, None)),
        ({"field": "v"}, b'{"v": 3}\0', (3, None)),
        ({"field": "v[1]"}, b'{"v": [1, 3]}', (3, None)),
        ({"field": "0.v"}, b'[{"v": 3}]', (3, None)),
        ({"field": "d.Bay1.P.mw"}, b'{"d": {"Bay1.P": {"mw": 3}}}', (3, None)),
        (
            {"field": "values[id=b.P].v"},
            b'{"values": [{"id": "a"}, {"id": "b.P", "v": 3}]}',
            (3, None),
        ),
        ({"field": "v", "timestamp_field": "t"}, b'{"v": 3, "t": 1799999995000000000}', (3, 5)),
        (
            {"field": "v", "timestamp_field": "t"},
            b'{"v": 3, "t": "2027-01-15T07:59:55.000000000Z"}',
            (3, 5),
        ),
        ({"field": "v", "quality_field": "q"}, b'{"v": 3, "q": 192}', (3, None)),
        ({"field": "p"}, b'{"p": 3, "q": 0}', (3, None)),
    ],
)
def test_payloads_of_real_publishers(point, payload, expected):
    assert parse_payload(MqttPoint(**POINT | point), payload, NOW) == expected


@pytest.mark.parametrize(
    ("point", "payload", "message"),
    [
        ({"field": "v"}, b'{"v": 0, "q": false}', "its q is 'False'"),
        ({"field": "v", "quality_field": "q"}, b'{"v": 0, "q": false}', "its quality is 'False'"),
        ({"field": "v", "quality_field": "q"}, b'{"v": 0, "q": 24}', "good_quality"),
        ({"field": "v", "quality_field": "q"}, b'{"v": 0}', "no field 'q'"),
        ({"field": "v"}, b'{"v": [1, 2]}', "name one element"),
        ({}, b'{"v": 1}', "name the value in it with field"),
    ],
)
def test_payloads_that_must_not_count(point, payload, message):
    with pytest.raises(ValueError, match=message):
        parse_payload(MqttPoint(**POINT | point), payload, NOW)


async def test_messages_that_hold_only_the_lines_that_changed():
    points = [{"id": name, "field": f"{name}.v", "quality_field": f"{name}.q"} for name in "ab"]
    async with Broker() as broker, reading(source(broker.port, *points, deadline=0.2)) as reader:
        await reader.becomes("no message yet")
        for changed, wanted in [
            ({"a": {"v": 30, "q": True}}, "line 'b'"),
            ({"b": {"v": 20, "q": True}}, {"a": 30, "b": 20}),
            ({"a": {"v": 31, "q": True}}, {"a": 31, "b": 20}),
            ({"b": {"q": False}}, "line 'b': on topic site: its quality is 'False'"),
        ]:
            broker.publish("site", json.dumps(changed))
            await reader.becomes(wanted)


@needs_broker
async def test_a_last_will_ends_the_reading_until_a_new_value_comes(lab):
    start_broker(lab, port := free_port(socket.SOCK_STREAM))
    gateway = paho.Client(paho.CallbackAPIVersion.VERSION2)
    gateway.will_set("site/state", "Offline", retain=True)
    gateway.connect("127.0.0.1", port)
    async with reading(source(port, availability_topic="site/state", deadline=0.2)) as reader:
        await reader.becomes({"a": 30}, meanwhile=lambda: send(port, {"site": "30"}))
        gateway.socket().close()
        await reader.becomes("site/state says 'Offline'")
        send(port, {"site/state": "Online"})
        await reader.becomes("no message yet")
        send(port, {"site": "31"})
        await reader.becomes({"a": 31})


async def test_a_connack_later_than_the_deadline_is_waited_for_on_one_connection():
    async with (
        Broker(connack_after=1.5) as broker,
        reading(source(broker.port, deadline=0.2)) as reader,
    ):
        await reader.becomes("still waiting for the broker to accept the client")
        await reader.becomes({"a": 30}, meanwhile=lambda: broker.publish("site", "30"))
        assert broker.connections == 1
        await reader.source.close()
        await until(lambda: not broker.writers)


def test_paho_still_takes_our_stream_for_its_socket():
    assert "self._create_socket()" in inspect.getsource(paho.Client.reconnect), (
        "paho has changed the private method that session._PipedClient overrides"
    )


async def test_client_ids():
    async with Broker() as broker:
        assert "no message yet" in await read_once(source(broker.port, deadline=1))
        broker.id_prefix = "site-"
        assert "set client_id" in await read_once(source(broker.port, deadline=10))
        async with reading(source(broker.port, client_id="site-quay", deadline=0.2)) as reader:
            await reader.becomes({"a": 30}, meanwhile=lambda: broker.publish("site", "30"))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"grants": False}, "the broker refuses the topic site"),
        ({"refusal": 1}, "not MQTT 3.1.1"),
        ({"refusal": 4}, "Bad user name or password"),
        ({"garbage": b"HTTP/1.1 400 Bad Request\r\n" * 9}, "not MQTT 3.1.1"),
    ],
)
async def test_a_refusal_gives_its_cause(fault, message):
    async with Broker(**fault) as broker:
        assert message in await read_once(source(broker.port, deadline=10))


@pytest.mark.parametrize("topic", ["$share/group/site", "$queue/site"])
def test_a_shared_subscription_is_refused(topic):
    with pytest.raises(UserError, match="gets only some of the messages"):
        measured(source(1883, {"topic": topic}))


async def test_each_new_reason_for_a_failure_is_logged(lab):
    port = free_port(socket.SOCK_STREAM)
    lab.config("a", free_port(), source=source(port))
    lab.node("a")
    await until(lambda: "Connection refused" in lab.output("a"))
    async with Broker(port=port, refusal=5):
        await until(lambda: "Not authorized" in lab.output("a"))


@needs_broker
@pytest.mark.peer
def test_a_retained_message_of_100_mb_is_never_held(lab):
    start_broker(lab, port := free_port(socket.SOCK_STREAM))
    send(port, {"site": b"1" * 100_000_000}, retain=True)
    lab.config("a", free_port(), mesh={"estimator": "tally"}, source=source(port))
    daemon = psutil.Process(lab.node("a").pid)
    wait_for(lambda: "payload is over" in (lab.status("a")["local"]["source"]["error"] or ""))
    with open(f"/proc/{daemon.pid}/status") as status:
        peak_kib = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    assert peak_kib < 80_000
    send(port, {"site": "30"})
    wait_for(lambda: lab.status("a")["local"]["p_mw"] == 30)


@virtual
async def test_a_value_that_is_left_out_ages_unless_the_publisher_reports_by_exception():
    points = [{"id": name, "field": name} for name in "ab"]
    for by_exception in (False, True):
        keys = {"max_age": 15, "report_by_exception": by_exception}
        async with Broker() as broker, reading(source(broker.port, *points, **keys)) as reader:
            await reader.becomes("no message yet")
            broker.publish("site", '{"a": 30, "b": 20}')
            await reader.becomes({"a": 30, "b": 20})
            began = clock.now()
            await asyncio.sleep(3)
            broker.publish("site", '{"a": 31}')
            await reader.becomes({"a": 31, "b": 20})
            assert ((await reader.read()).taken_at >= began) == by_exception
