import json
import os
import re
import shutil
import signal
import sys

import psutil
import pytest

from tests.support.processes import connect, free_port, is_gone, near, run, wait_for
from tests.support.shared import FEEDERS_CSV, FEEDERS_R_N, shared

PAIR = {
    "mesh": {"tick": 0.05, "round": 3},
    "node": [
        {"name": "a", "neighbours": ["b"], "source": {"kind": "file", "path": "a.csv"}},
        {"name": "b", "lines": [{"id": "out", "flow_mw": 100, "limit_mw": 200}]},
    ],
}


@pytest.fixture
def pair(lab):
    lab.write("a.csv", FEEDERS_CSV)
    return lab.up(lab.write("pair.toml", PAIR))


def test_the_triangle_settles_and_follows_its_csv(lab):
    for name in ("triangle.toml", "east.csv"):
        shutil.copyfile(shared(f"examples/{name}"), lab.folder / name)
    names = ["north", "east", "south"]
    lab.up("triangle.toml")
    first = lab.agree(names, near(0.505897))
    lab.write("east.csv", "line,flow_mw,limit_mw\nHarbour,30,450\nMill Road,10,400\n")
    exact = json.loads(run("rcf", lab.folder / "triangle.toml", "--json").stdout)["r_cf"]
    assert exact > 1
    lab.agree(names, lambda s: s["result_round"] > first["round"] and near(exact)(s))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_launcher(lab, pair, how):
    family = psutil.Process(pair.pid).children(recursive=True)
    assert len(family) >= 2
    (os.killpg if how == signal.SIGINT else os.kill)(pair.pid, how)  # Ctrl-C hits the group
    assert pair.wait(20) == (-how if how == signal.SIGKILL else 0)
    wait_for(lambda: all(map(is_gone, family)))
    assert not [*lab.folder.glob("*.sock"), *lab.folder.glob("*.pid")]
    assert "Traceback" not in lab.output("up")


def test_a_node_that_cannot_start_stops_the_mesh_with_its_reason(lab):
    done = run("up", lab.write("bad.toml", {"node": [{"name": "a", "on_alarm": ["./absent"]}]}))
    assert done.returncode == 1
    assert re.search("node a did not start: .* is not an executable", done.stderr)


def test_duration_ends_a_mesh_by_itself(lab):
    lab.write("a.csv", FEEDERS_CSV)
    assert run("up", lab.write("pair.toml", PAIR), "--duration", 1).returncode == 0


@pytest.mark.slow
def test_a_dead_node_is_reported_stays_down_and_can_be_brought_back(lab, pair):
    os.kill(killed := lab.pid("b"), signal.SIGKILL)
    wait_for(lambda: "node b died of signal 9" in lab.output("up"))
    wait_for(lambda: lab.status("a")["state"] == "isolated")
    listed = json.loads(run("status", lab.folder, "--json").stdout)
    assert {each["name"]: each["state"] for each in listed} == {"a": "isolated", "b": "down"}
    restarted = lab.node("b")
    assert killed != restarted.pid
    assert lab.pid("b") == restarted.pid  # by the pid file, which the new daemon has rewritten
    lab.agree("ab", near(FEEDERS_R_N / 2))
    assert (
        "2 settled" in wait_for(lambda: re.search("2 settled", run("status", lab.folder).stdout))[0]
    )


@pytest.mark.slow
def test_a_second_launcher_leaves_a_running_mesh_alone(lab, pair):
    before = (lab.folder / "a.toml").read_text()
    done = run("up", lab.folder / "pair.toml", "--dir", lab.folder)
    assert "a mesh is running here" in done.stderr
    assert (lab.folder / "a.toml").read_text() == before


def test_watch_sends_a_line_for_each_change(lab, pair):
    with connect(lab.folder / "a.sock") as client, client.makefile() as lines:
        client.sendall(b"watch\n")
        client.shutdown(1)
        states = []
        while states[-2:] != ["converging", "settled"]:
            states.append(json.loads(lines.readline())["state"])
    assert set(states) <= {"starting", "converging", "settled"}


@pytest.mark.slow
def test_sigterm_retracts_at_once_and_the_alarm_follows(lab):
    mesh = {"expected_nodes": 3, "ttl": 30_000, "threshold": 0.2}
    hub = free_port()
    single = [{"id": "out", "flow_mw": 20, "limit_mw": 100}]
    lab.config("a", hub, mesh=mesh, lines=single)
    lab.config("b", free_port(), [hub], mesh, lines=single)
    lab.config("c", free_port(), [hub], mesh)
    leaver, *_ = [lab.node(name) for name in "cab"]
    lab.agree("abc", lambda s: s["nodes"] == 3 and not s["alarm"])
    leaver.terminate()
    assert leaver.wait(10) == 0
    assert lab.agree("ab", lambda s: s["r_cf"] == 0)["alarm"]
    assert "ALARM raised" in lab.output("a")


def test_a_daemon_on_stock_asyncio_meshes_with_one_on_uvloop(lab):
    port = free_port()
    lab.config("a", port)
    lab.config("b", free_port(), [port])
    without = "import sys; sys.modules['uvloop'] = None; from launcher.cli import main; main()"
    stock, fast = lab.node("a", command=[sys.executable, "-c", without]), lab.node("b")
    assert lab.agree("ab")["r_cf"] == pytest.approx(FEEDERS_R_N, abs=1e-5)
    if sys.platform == "linux":
        loaded = [str(psutil.Process(each.pid).memory_maps()) for each in (stock, fast)]
        assert ["uvloop" in each for each in loaded] == [False, True]
        assert not re.search("scipy/|matplotlib|aiohttp", loaded[1])
    stock.terminate()
    assert stock.wait(10) == 0
    assert "Traceback" not in lab.output("a")
