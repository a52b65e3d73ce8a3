"""The product as users get it: installed into a fresh environment, away from the checkout."""

import re
import subprocess
import sys
from urllib.request import urlopen

import psutil
import pytest

from tests.support.gateways import build_wheels
from tests.support.once import made_once
from tests.support.processes import free_port, is_gone, wait_for
from tests.support.shared import ROOT

pytestmark = [pytest.mark.peer, pytest.mark.timeout(900)]


def install(lab, requirement):
    subprocess.run([sys.executable, "-m", "venv", lab.folder / "env"], check=True)
    subprocess.run([lab.folder / "env/bin/pip", "install", "-q", requirement], check=True)
    return lab.folder / "env/bin/gridfly"


def printed_by(lab, code):
    command = [lab.folder / "env/bin/python", "-I", "-c", code]
    done = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def wheel(tmp_path_factory):
    folder = made_once(tmp_path_factory, "wheel", lambda to: build_wheels(to, "--no-deps", ROOT))
    return next(folder.glob("*.whl"))


@pytest.mark.alone
def test_the_wheels_demo_settles_on_all_118_processes_in_each_round(lab, wheel):
    gridfly = install(lab, f"gridfly[demo] @ {wheel.as_uri()}")
    demo = lab.spawn([gridfly, "demo", "--dir", lab.folder], "demo", PYTHONPATH="")
    pattern = r"round (\d+): 118/118 settled, R_CF (\S+) ± (\S+), exact (\S+), error [-+]"
    wait_for(lambda: len({m[0] for m in re.findall(pattern, lab.output("demo"))}) > 1, 400)
    assert "0.743517" in lab.output("demo")
    for _, value, stderr, exact in re.findall(pattern, lab.output("demo")):
        assert abs(float(value) - float(exact)) < 5 * float(stderr)
    with urlopen(re.search(r"live view: (\S+)", lab.output("demo"))[1] + "app.js") as script:
        assert script.status == 200
    nodes = [psutil.Process(lab.pid(f"bus{number}")) for number in range(1, 119)]
    assert len({node.pid for node in nodes}) == 118
    assert {c.laddr.ip for node in nodes for c in node.net_connections("inet")} == {"127.0.0.1"}
    demo.terminate()
    assert demo.wait(30) == 0
    assert all(map(is_gone, nodes))


def test_an_install_from_git_runs_an_exact_census(lab):
    # Older releases of pip refuse a URL with no host.
    url = ROOT.as_uri().replace("file://", "git+file://localhost")
    gridfly = install(lab, f"gridfly[demo] @ {url}")
    arguments = "--case", "ieee9", "--estimator", "census", "--set", "round=900"
    lab.spawn([gridfly, "demo", *arguments, "--dir", lab.folder], "demo", PYTHONPATH="")
    wait_for(lambda: "9/9 settled" in lab.output("demo"), 150)
    result = lab.agree([f"bus{n}" for n in range(1, 10)], lambda s: s["exact"] and s["nodes"] == 9)
    assert result["r_cf"] == pytest.approx(0.646943, abs=1e-5)
    assert result["total_mw"] == pytest.approx(630, abs=1e-3)


def test_without_extras_the_daemon_runs_and_says_what_to_install(lab, wheel):
    gridfly = install(lab, wheel)
    lab.config("a", free_port(), mesh={"expected_nodes": 1})
    lab.node("a", command=[gridfly], PYTHONPATH="")
    assert lab.agree("a")["healthy"]
    code = "import gridfly; print(gridfly.__file__, gridfly.read_status('a.sock')['healthy'])"
    assert re.fullmatch(f"{lab.folder}/env/.*/gridfly.py True\n", printed_by(lab, code))

    point = {"id": "x", "limit_mw": 1}
    register = point | {"table": "input", "address": 0, "address_base": 0, "type": "int16"}
    for extra, keys in {
        "modbus": {"source": {"kind": "modbus", "host": "127.0.0.1", "points": [register]}},
        "mqtt": {
            "source": {"kind": "mqtt", "host": "127.0.0.1", "points": [point | {"topic": "t"}]}
        },
        "http": {"http": {}},
        "iec104": {"iec104": {}},
        "dnp3": {
            "source": {
                "kind": "dnp3",
                "host": "127.0.0.1",
                "outstation_address": 1,
                "points": [point | {"index": 0}],
            }
        },
    }.items():
        lab.config(extra, free_port(), **keys)
        assert lab.spawn([gridfly, "node", f"{extra}.toml"], extra, PYTHONPATH="").wait(30) == 1
        assert f"Install gridfly[{extra}]" in lab.output(extra)
    assert lab.spawn([gridfly, "rcf", "ieee14"], "grid", PYTHONPATH="").wait(30) == 1
    assert "Install gridfly[grid]" in lab.output("grid")
