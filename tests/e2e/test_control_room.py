"""From one substation's outstation, through a mesh, to a control room's master."""

import socket

import pytest

from tests.support.peers import STATION, Peer
from tests.support.processes import free_port, run, wait_for

MESH = {"estimator": "tally", "tick": 0.5, "stress_threshold": 0.4}
R_CF, STRESS, TOTAL_MW, NODES, ALARM, HEALTHY = range(6)
NEGATIVE = 0x40
# By type and cause: to an interrogation and a read, and then each refusal.
ANSWERS = {(100, 7), (13, 20), (1, 20), (100, 10), (13, 5)} | {
    (kind, cause | NEGATIVE) for kind, cause in [(100, 46), (101, 44), (103, 7), (45, 7), (50, 7)]
}


@pytest.mark.peer
def test_an_overload_reaches_a_master_as_an_alarm_and_no_command_is_taken(lab):
    gossip, port = free_port(), free_port(socket.SOCK_STREAM)
    with Peer("Iec104Outstation") as substation, Peer("Iec104Master", port) as master:
        for ioa in (1, 2):
            substation("set", ioa, 50)
        substation("start")
        points = [{"id": f"l{ioa}", "ioa": ioa, "limit_mw": 100} for ioa in (1, 2)]
        source = {"kind": "iec104", "host": "127.0.0.1", "port": substation.port, "points": points}
        lab.config("a", gossip, mesh=MESH, source=source | {"common_address": STATION})
        lab.config("b", free_port(), [gossip], MESH, iec104={"listen": f"127.0.0.1:{port}"})
        lab.node("b")
        wait_for(lambda: master("points")[R_CF][1] == ["invalid"])
        meter = lab.node("a")
        wait_for(lambda: master("points")[HEALTHY] == [True, []])
        values, flags = zip(*master("points"), strict=True)
        assert values == pytest.approx((0.60206, 0.125, 200, 2, False, True), abs=1e-5)
        assert not any(flags)

        before = lab.status("b")["counters"]["ticks"]
        substation("set", 1, 140)
        wait_for(lambda: master("points")[ALARM] == [True, []])
        assert lab.status("b")["counters"]["ticks"] - before <= 3

        master("try_everything")
        wait_for(lambda: {tuple(each) for each in master("heard") if each} >= ANSWERS)
        confirmed = {each[0] for each in master("heard") if each and each[1] == 7}
        assert confirmed == {100}
        meter.kill()
        wait_for(lambda: master("points")[HEALTHY] == [False, []])
        assert all(flags for _, flags in master("points")[:HEALTHY])
    assert "Traceback" not in lab.output("a") + lab.output("b")


@pytest.mark.peer
def test_only_the_listed_masters_are_let_in(lab):
    pytest.importorskip("hat.drivers")
    port = free_port(socket.SOCK_STREAM)
    lab.config("a", free_port(), iec104={"listen": f"127.0.0.1:{port}", "masters": ["127.0.0.2"]})
    daemon = lab.node("a")
    wait_for(lambda: "is listening" in lab.output("a"))
    with socket.create_connection(("127.0.0.1", port), 10) as stranger:
        assert stranger.recv(6) == b""
    with socket.create_connection(("127.0.0.1", port), 10, ("127.0.0.2", 0)) as master:
        master.sendall(b"\x68\x04\x07\x00\x00\x00")
        assert master.recv(6) == b"\x68\x04\x0b\x00\x00\x00"
        daemon.terminate()
        assert daemon.wait(10) == 0
    assert "refused an IEC 104 master at 127.0.0.1" in lab.output("a")


def test_an_outstation_beyond_loopback_needs_its_masters_named(lab):
    done = run("check", lab.config("a", free_port(), iec104={"listen": "*:2404"}))
    assert "list the addresses of the masters" in done.stderr
