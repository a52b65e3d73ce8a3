"""Meshes fed by real equipment, and what they set off."""

import json
import socket
import sys

import pytest

from protocol.metric import Line, contribution_of, r_cf
from tests.support.equipment import MOSQUITTO, send, start_broker, start_modbus, stop
from tests.support.processes import RECORD_STDIN, free_port, near, request, run, wait_for
from tests.support.shared import FEEDERS_CSV

# Each node sends 50 MW on each of two lines; only their limits differ.
LIMITS = {"file": 100, "push": 150, "modbus": 900, "mqtt": 400}


def central(kinds):
    return r_cf(contribution_of([Line(x, 50, LIMITS[kind]) for x in "ab"]) for kind in kinds)


@pytest.mark.peer
def test_a_mesh_fed_by_modbus_mqtt_a_file_and_a_push(lab):
    modbus_port, mqtt_port = free_port(socket.SOCK_STREAM), free_port(socket.SOCK_STREAM)
    register = {"limit_mw": 900, "table": "input", "address_base": 0, "type": "int16", "scale": 0.1}
    equipment = {"host": "127.0.0.1", "max_age": 4}
    sources = {
        "file": {"path": "flows.csv"},
        "push": {},
        "modbus": equipment
        | {
            "port": modbus_port,
            "points": [register | {"id": str(i), "address": i} for i in (0, 1)],
        },
        "mqtt": equipment
        | {"port": mqtt_port, "points": [{"id": x, "limit_mw": 400, "topic": x} for x in "ab"]},
    }
    starters = {
        "modbus": lambda: start_modbus(lab, modbus_port, [500, 500]),
        "mqtt": lambda: start_broker(lab, mqtt_port),
    }
    if not MOSQUITTO:
        del sources["mqtt"], starters["mqtt"]
    names = list(sources)
    running = {kind: start() for kind, start in starters.items()}
    lab.write("flows.csv", FEEDERS_CSV)
    # A chain, so that a node whose source has failed still has to relay.
    chain = ["file", *starters, "push"]
    nodes = [
        {
            "name": kind,
            "neighbours": chain[i + 1 : i + 2],
            "source": {"kind": kind, **sources[kind]},
        }
        for i, kind in enumerate(chain)
    ]
    lab.up(lab.write("site.toml", {"mesh": {"tick": 0.05, "round": 600}, "node": nodes}))

    def publishing(condition):
        def check(*arguments):
            if "mqtt" in running:
                send(mqtt_port, {"a": "50", "b": "50"})
            return condition(*arguments)

        return check

    def settles_on(kinds):
        def is_right(status):
            return near(central(kinds))(status) and status["partial"] == (len(kinds) < len(names))

        lab.agree(names, publishing(is_right))

    def wait_for_quality(kind, wanted):
        wait_for(publishing(lambda: lab.status(kind)["local"]["source"]["quality"] == wanted))
        return lab.status(kind)

    wait_for_quality("modbus", "good")
    settles_on([kind for kind in names if kind != "push"])
    assert lab.status("push")["local"]["source"]["error"] == "nothing has been pushed yet"
    pushed = lab.write("pushed.csv", "line;flow_mw;limit_mw\na;50,0;150\nb;50,0;150\n")
    assert "P = 100.000 MW" in run("push", lab.folder / "push.sock", pushed).stdout
    assert "takes no pushes" in run("push", lab.folder / "file.sock", pushed).stderr
    settles_on(names)

    for kind, start in starters.items():
        stop(running.pop(kind))
        held = wait_for_quality(kind, "held")
        assert held["local"]["p_mw"] == 100
        assert kind in held["local"]["source"]["error"]
        assert wait_for_quality(kind, "none")["local"]["source"]["age_s"] >= 4
        settles_on([other for other in names if other != kind])
        assert not lab.status("file")["healthy"]
        running[kind] = start()
        wait_for_quality(kind, "good")
        settles_on(names)
    assert not any("Traceback" in log.read_text() for log in lab.folder.glob("*.log"))


@pytest.mark.slow
def test_a_trip_changes_every_node_and_fires_the_command_within_the_round(lab):
    calls = lab.folder / "calls; echo $HOME"  # a shell would never make a file of this name
    nodes = [
        {"name": "a", "neighbours": ["b"], "source": {"kind": "push"}},
        {"name": "b", "neighbours": ["c"], "source": {"kind": "file", "path": "flows.csv"}},
        {"name": "c", "on_alarm": [sys.executable, "-c", RECORD_STDIN, calls.name]},
    ]
    lab.write("flows.csv", FEEDERS_CSV)
    mesh = {"tick": 0.05, "round": 900, "threshold": 0.45}
    lab.up(lab.write("site.toml", {"mesh": mesh, "node": nodes}))

    def push(*flows):
        lines = [
            {"line": f"l{i}", "flow_mw": flow, "limit_mw": 100} for i, flow in enumerate(flows)
        ]
        assert request(lab.folder / "a.sock", b"push " + json.dumps(lines).encode())["ok"]

    def events():
        lines = calls.read_text().splitlines() if calls.exists() else []
        return [(call["event"], call["step"]) for call in map(json.loads, lines)]

    push(50, 50)
    lab.agree("abc", lambda s: near(0.60206)(s) and not s["partial"])
    assert "error" in request(lab.folder / "a.sock", b'push [{"line": "l0", "flow_mw": 0')
    push(0, 100)
    lab.agree("abc", lambda s: near(0.30103)(s) and s["alarm"])
    wait_for(events)
    lab.write("flows.csv", FEEDERS_CSV.replace("Hill,50.0", "Hill,0"))
    lab.agree("abc", lambda s: s["r_cf"] == 0)
    push(*[12] * 8)
    lab.agree("abc", lambda s: not s["alarm"])
    wait_for(lambda: len(events()) > 2)
    assert events() == [("raised", 0), ("raised", 0), ("cleared", 0)]
