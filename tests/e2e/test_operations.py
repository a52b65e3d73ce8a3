"""Monitoring, supervision, reloading and deployment."""

import http.client
import json
import re
import shutil
import signal
import socket
import subprocess
import tomllib
from pathlib import Path

import psutil
import pytest

from tests.support.processes import free_port, is_gone, run, wait_for
from tests.support.shared import ROOT

ALONE = {"expected_nodes": 1}
NEED_A_LOOKOUT = {"gridfly_margin", "gridfly_margin_threshold"}


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def get(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    connection.request("GET", path)
    reply = connection.getresponse()
    return reply.status, reply.read().decode()


@pytest.fixture
def web_port(lab):
    port, gossip = free_port(socket.SOCK_STREAM), free_port()
    mesh = {"name": 'a"b\\c', "threshold": 0.1}
    lab.config("a", gossip, mesh=mesh, http={"listen": f"127.0.0.1:{port}"})
    lab.config("b", free_port(), [gossip], mesh)
    lab.node("a")
    wait_for(lambda: "is listening" in lab.output("a"))
    return port


def test_http_tells_whether_the_value_can_be_used(lab, web_port):
    assert get(web_port, "/healthz")[0] == 503
    assert "gridfly_r_cf " not in get(web_port, "/metrics")[1]
    peer = lab.node("b")
    assert not psutil.Process(peer.pid).net_connections("tcp")  # off by default
    settled = lab.agree("ab")
    idle = [socket.create_connection(("127.0.0.1", web_port)) for _ in range(80)]
    assert get(web_port, "/healthz")[0] == 200
    assert idle[0].recv(1) == b""
    assert json.loads(get(web_port, "/status")[1])["r_cf"] == settled["r_cf"]
    assert f"gridfly_r_cf {settled['r_cf']}\n" in get(web_port, "/metrics")[1]
    assert get(web_port, "/other")[0] == 404
    peer.terminate()
    wait_for(lambda: get(web_port, "/healthz")[0] == 503)


def test_promtool_accepts_the_metrics_and_tests_the_rules(lab, web_port):
    promtool, folder = tool("promtool"), ROOT / "deploy/prometheus"
    lab.node("b")
    lab.agree("ab")
    metrics = get(web_port, "/metrics")[1]
    subprocess.run([promtool, "check", "metrics"], input=metrics, text=True, check=True)
    subprocess.run([promtool, "test", "rules", folder / "rules_test.yml"], check=True)
    rules = "".join(each.read_text() for each in ROOT.glob("deploy/*/rules.yml"))
    used = set(re.findall(r"(?<!:)gridfly_\w+", rules))  # but for what they record themselves
    assert used - set(re.findall(r"gridfly_\w+", metrics)) == NEED_A_LOOKOUT


def test_systemd_accepts_the_units():
    command = [tool("systemd-analyze"), "verify", *(ROOT / "deploy/systemd").iterdir()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "gridfly" in done.stderr) == (0, False)


def test_readiness_watchdog_reload_and_stop_messages(lab):
    lab.config("a", free_port())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(lab.folder / "notify"))
        systemd.settimeout(30)
        daemon = lab.node("a", NOTIFY_SOCKET=str(lab.folder / "notify"), WATCHDOG_USEC="1500000")

        def next_news():
            return next(m for m in iter(lambda: systemd.recv(99), None) if m != b"WATCHDOG=1")

        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        daemon.send_signal(signal.SIGHUP)
        assert next_news().startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert next_news() == b"READY=1"
        daemon.terminate()
        assert next_news() == b"STOPPING=1"


def test_a_reload_applies_whole_or_leaves_the_old_settings_running(lab):
    port = free_port()
    lab.config("a", port, mesh=ALONE)
    daemon = lab.node("a")
    before = lab.agree("a")
    for write, complaint in [
        (lambda: lab.write("a.toml", "name = "), "not valid TOML"),
        (lambda: lab.config("a", port, mesh=ALONE | {"ttl": 99, "threshold": 9}), "mesh.ttl needs"),
        (lambda: lab.config("a", port, mesh=ALONE, on_alarm=["./absent"]), "not an executable"),
    ]:
        write()
        daemon.send_signal(signal.SIGHUP)
        wait_for(lambda: complaint in str(lab.status("a")["warnings"]))  # noqa: B023
        assert lab.agree("a", lambda s: s["threshold"] is None)["r_cf"] == before["r_cf"]
    lines = [{"id": "only", "flow_mw": 5, "limit_mw": 9}]
    lab.config("a", port, mesh=ALONE | {"threshold": 0.1}, lines=lines)
    daemon.send_signal(signal.SIGHUP)
    assert lab.agree("a", lambda s: s["r_cf"] == 0 and s["alarm"])["warnings"] == []


def test_an_alarm_command_that_hangs_is_killed_with_its_children(lab):
    command = ["sh", "-c", "sleep 60 & echo $! > child; wait"]
    lab.config(
        "a", free_port(), mesh=ALONE | {"threshold": 9}, on_alarm=command, on_alarm_timeout=1
    )
    lab.node("a")
    wait_for(lambda: "was killed after 1 s" in str(lab.status("a")["warnings"]))
    child = int((lab.folder / "child").read_text())
    wait_for(lambda: not psutil.pid_exists(child) or is_gone(psutil.Process(child)))


def test_history_is_readable_after_kill_9(lab):
    lab.config("a", free_port(), mesh=ALONE | {"round": 1}, history={"path": "history.jsonl"})
    daemon, history = lab.node("a"), lab.folder / "history.jsonl"
    wait_for(lambda: history.exists() and history.read_text().count("\n") >= 2)
    daemon.kill()
    records = [json.loads(line) for line in history.read_text().splitlines()]
    assert records[1]["round"] > records[0]["round"]
    assert records[0]["r_cf"] == pytest.approx(0.60206, abs=1e-5)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")
def test_a_full_disk_does_not_stop_results(lab):
    lab.config("a", free_port(), mesh=ALONE | {"round": 1}, history={"path": "/dev/full"})
    lab.node("a")
    later = lab.agree("a", lambda s: s["result_round"] >= 2)
    assert later["warnings"] == ["history: cannot write /dev/full: No space left on device"]


@pytest.mark.slow
def test_deployed_configs_check_out_and_form_a_mesh(lab):
    lines = [{"id": x, "flow_mw": 50, "limit_mw": 100} for x in "ab"]
    nodes = [
        {"name": "a", "address": f"127.0.0.1:{free_port()}", "neighbours": ["b"], "lines": lines},
        {"name": "b", "address": f"127.0.0.1:{free_port()}"},
    ]
    topology = lab.write("site.toml", {"mesh": {"tick": 0.05}, "node": nodes})
    arguments = "deploy", topology, "-o", lab.folder, "--run-dir", lab.folder
    assert run(*arguments).returncode == 0
    key = (lab.folder / "mesh.key").read_text()
    assert run(*arguments).returncode == 0
    assert (lab.folder / "mesh.key").read_text() == key
    for name in "ab":
        assert run("check", lab.folder / f"{name}.toml").returncode == 0
        lab.node(name)
    assert lab.agree("ab", lambda status: status["healthy"])["nodes"] == 2


def test_the_examples_work_and_deploy_keeps_the_hosts_paths(tmp_path):
    local, field = ROOT / "deploy/examples/local.toml", ROOT / "deploy/examples/field.toml"
    assert "R_CF 0.551265" in run("rcf", local).stdout
    assert "node['quay'].address: is required" in run("deploy", local, "-o", tmp_path).stderr
    assert run("deploy", field, "-o", tmp_path).returncode == 0
    hill = tomllib.loads((tmp_path / "hill.toml").read_text())
    assert hill["source"]["password_file"] == "broker.password"
    assert hill["neighbours"] == ["192.0.2.11:4700", "192.0.2.13:4700"]
