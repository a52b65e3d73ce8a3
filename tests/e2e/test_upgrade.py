"""From the releases to today: their files, and running meshes."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.support import release
from tests.support.once import made_once
from tests.support.processes import (
    GRIDFLY,
    RECORD_STDIN,
    agreed,
    alarm_events,
    free_port,
    near,
    run,
    wait_for,
)
from tests.support.shared import FEEDERS_CSV, FEEDERS_R_N, ROOT
from tests.support.sites import call

FIXTURES = ROOT / "tests/fixtures" / release.RELEASE
FIXTURES_0_3 = ROOT / "tests/fixtures" / release.RELEASE_0_3
NAMES = [f"n{i}" for i in range(5)]


def test_released_configs_key_and_history_go_on_working_and_keep_the_alarm(lab):
    shutil.copytree(FIXTURES, lab.folder, dirs_exist_ok=True)
    (lab.folder / "key.txt").rename(lab.folder / "mesh.key")
    quay, hill = (str(free_port()) for _ in range(2))
    for name in ("quay.toml", "hill.toml"):
        text = (lab.folder / name).read_text().replace(":4701", ":Q").replace(":4702", ":H")
        lab.write(name, text.replace(":Q", f":{quay}").replace(":H", f":{hill}"))
    lab.node("quay")
    assert lab.status("quay")["alarm"]  # as its history ended
    lab.node("hill")
    lab.agree(["quay", "hill"], lambda s: s["healthy"] and near(FEEDERS_R_N)(s))
    history = lab.folder / "history.jsonl"
    wait_for(lambda: history.read_text().count("\n") > 1)
    old, new = history.read_text().splitlines()[:2]
    assert old + "\n" == (FIXTURES / "history.jsonl").read_text()
    assert json.loads(old).keys() <= json.loads(new).keys()


@pytest.mark.slow
def test_released_topologies_and_scenarios_open():
    assert "R_CF 0.646943" in run("rcf", FIXTURES / "ieee9.toml").stdout
    assert "R_CF 0.602060" in run("rcf", FIXTURES / "site.toml").stdout
    scenario = FIXTURES / "scenario.toml"
    played = run("simulate", "ieee118", "--batched", "--set", "samples=8", "--scenario", scenario)
    assert "crash of 2" in played.stdout


def test_the_sheets_of_0_3_deploy_as_they_did_and_its_survey_is_judged(tmp_path):
    shutil.copytree(FIXTURES_0_3, tmp_path, dirs_exist_ok=True)
    call("deploy", tmp_path / "site.toml", "-o", tmp_path / "hosts")
    assert (tmp_path / "hosts/bus3.toml").read_text() == (tmp_path / "bus3.toml").read_text()
    (tmp_path / "only-lines.csv").write_text("type,element,study\ngenerator,*,no\n")
    files = tmp_path / "coast.m", tmp_path / "survey.csv"
    judged = call("lookahead", *files, "--contingencies", tmp_path / "only-lines.csv", "--json")
    assert json.loads(judged)["margin"] == pytest.approx(0.4233, abs=0.01)
    assert json.loads(judged)["nearest"]["line"] == "1-3"


def test_the_alarm_and_the_history_of_0_3_are_taken_up(lab):
    shutil.copytree(FIXTURES_0_3, lab.folder, dirs_exist_ok=True)
    mesh = {"estimator": "tally", "expected_nodes": 1, "stress_threshold": 0.1}
    lab.config("quay", free_port(), mesh=mesh, history={"path": "history.jsonl"})
    lab.node("quay")
    shown = lab.agree(["quay"], lambda s: s["healthy"])
    assert shown["alarm_since"] == json.loads((FIXTURES_0_3 / "quay.alarm").read_text())["since"]
    history = lab.folder / "history.jsonl"
    wait_for(lambda: history.read_text().count("\n") > 1)
    old, new = history.read_text().splitlines()[:2]
    assert old + "\n" == (FIXTURES_0_3 / "history.jsonl").read_text()
    assert json.loads(old).keys() <= json.loads(new).keys()


@pytest.mark.slow
def test_daemons_and_lookouts_of_0_3_and_of_today_share_a_mesh(lab, tmp_path):
    old = {"PYTHONPATH": str(release.unpack(tmp_path, release.RELEASE_0_3))}
    call("topology", "ieee9", "-o", lab.folder / "t.toml", "--add-links")
    data = tomllib.loads((lab.folder / "t.toml").read_text())
    data["mesh"] |= {"estimator": "tally", "tick": 0.2}
    for node in data["node"]:
        node["address"] = f"127.0.0.1:{free_port()}"
    call("deploy", lab.write("t.toml", data), "-o", lab.folder, "--run-dir", lab.folder)
    names = [node["name"] for node in data["node"]]
    daemons = {x: lab.node(x, **(old if i % 2 else {})) for i, x in enumerate(names)}
    for at, environment in (("bus1", old), ("bus2", {})):  # each at a daemon of the other kind
        lab.spawn([*GRIDFLY, "lookout", "ieee9", f"{at}.sock"], f"at-{at}", **environment)
    judged = (
        run("lookahead", "ieee9", "--json", cwd=lab.folder, env=os.environ | x) for x in (old, {})
    )
    margin = min(json.loads(each.stdout)["margin"] for each in judged)

    def shows_all(status, stood_in):
        return (
            status["healthy"]
            and status["r_cf"] == pytest.approx(0.646943, abs=1e-6)
            and status["stood_in"] == stood_in
            and [each["state"] for each in status["lookouts"]] == ["working"] * 2
            and status["lookahead"]["margin"] == pytest.approx(margin, abs=1e-3)
        )

    lab.agree(names, lambda s: shows_all(s, 0))
    for dead, victim in enumerate(("bus4", "bus7"), 1):  # an old one, and a new one
        daemons[victim].kill()
        names.remove(victim)
        lab.agree(names, lambda s, dead=dead: shows_all(s, dead))
    assert not any(lab.status(name)["counters"]["drops"]["malformed"] for name in names)


@pytest.fixture
def released(tmp_path_factory):
    def install(folder):
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        source = release.unpack(folder / "source")
        subprocess.run([folder / "bin/pip", "install", "-q", source], check=True)

    return made_once(tmp_path_factory, "released", install) / "bin/gridfly"


@pytest.mark.peer
@pytest.mark.timeout(900)
@pytest.mark.parametrize("estimator", ["sums", "census"])
def test_a_running_mesh_is_upgraded_node_by_node(lab, released, estimator):
    ports = [free_port() for _ in NAMES]
    mesh = {"estimator": estimator, "expected_nodes": 5, "threshold": 0.3}
    mesh |= {"tick": 0.1, "settle": 48, "ttl": 200}
    for i, name in enumerate(NAMES):
        lab.write(f"{name}.csv", FEEDERS_CSV)
        lab.config(
            name,
            ports[i],
            [ports[i - 1]],
            mesh,
            source={"kind": "file", "path": f"{name}.csv"},
            history={"path": f"{name}.jsonl"},
            on_alarm=[sys.executable, "-c", RECORD_STDIN, "calls"],
        )
    running = {name: lab.node(name, command=[released], PYTHONPATH="") for name in NAMES}
    before = lab.agree(NAMES, lambda s: s["healthy"])
    assert "reading_age_s" not in before

    def publish(flow_mw):
        """Changes one node, old or new, and waits until all show it."""
        lab.write("n2.csv", FEEDERS_CSV.replace(",50.0", f",{flow_mw}"))
        exact = FEEDERS_R_N * 500 / (400 + 2 * flow_mw)
        lab.agree(NAMES, lambda s: s["healthy"] and near(exact)(s))

    def all_agree_and_the_rest_stay_healthy(name):
        assert all(lab.status(other)["healthy"] for other in NAMES if other != name)
        return agreed(lab.folder, NAMES, lambda s: s["healthy"])

    for i, name in enumerate(NAMES):
        running[name].terminate()
        assert running[name].wait(10) == 0
        running[name] = lab.node(name)
        wait_for(lambda: all_agree_and_the_rest_stay_healthy(name))  # noqa: B023
        assert lab.status(name)["reading_age_s"] > 0
        if i in (1, 2):
            publish(100 * i)  # a sudden way back would be a blackout

    histories = ((lab.folder / f"{name}.jsonl").read_text() for name in NAMES)
    records = [json.loads(line) for history in histories for line in history.splitlines()]
    assert not any(each["partial"] for each in records)
    assert all(each["nodes"] == 5 for each in records if each["exact"])
    assert not alarm_events(lab)
    drops = [lab.status(name)["counters"]["drops"] for name in NAMES]
    assert not any(each[reason] for each in drops for reason in ("malformed", "mismatch"))

    last = lab.agree(NAMES)["result_round"]
    running.pop("n2").kill()  # now a new round drops it, not the TTL
    assert lab.agree(list(running), lambda s: s["result_round"] > last)["total_mw"] < 475
