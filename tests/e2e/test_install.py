"""The product as users get it: installed into a fresh environment, away from the checkout."""

import re
import subprocess
import sys
from urllib.request import urlopen

import pytest

from tests.support.processes import free_port, wait_for
from tests.support.shared import ROOT

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]


def install(lab, requirement):
    subprocess.run([sys.executable, "-m", "venv", lab.folder / "env"], check=True)
    subprocess.run([lab.folder / "env/bin/pip", "install", "-q", requirement], check=True)
    return lab.folder / "env/bin/gridfly"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    command = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT]
    subprocess.run(command, check=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_runs_the_demo(lab, wheel):
    lab.spawn([install(lab, f"gridfly[demo] @ {wheel.as_uri()}"), "demo"], "demo", PYTHONPATH="")
    wait_for(lambda: "118/118 settled" in lab.output("demo"), 150)
    with urlopen(re.search(r"live view: (\S+)", lab.output("demo"))[1] + "app.js") as script:
        assert script.status == 200


def test_an_install_from_git_runs_an_exact_census_on_118_processes(lab):
    # Older releases of pip refuse a URL with no host.
    url = ROOT.as_uri().replace("file://", "git+file://localhost")
    gridfly = install(lab, f"gridfly[demo] @ {url}")
    arguments = "--estimator", "census", "--set", "round=900", "--dir", lab.folder
    lab.spawn([gridfly, "demo", *arguments], "demo", PYTHONPATH="")
    wait_for(lambda: "118/118 settled" in lab.output("demo"), 150)
    result = lab.agree(
        [f"bus{n}" for n in range(1, 119)], lambda s: s["exact"] and s["nodes"] == 118
    )
    assert result["r_cf"] == pytest.approx(0.743517, abs=1e-5)
    assert result["total_mw"] == pytest.approx(9592.455, abs=1e-3)


def test_without_extras_the_daemon_runs_and_says_what_to_install(lab, wheel):
    gridfly = install(lab, wheel)
    lab.config("a", free_port(), mesh={"expected_nodes": 1})
    lab.node("a", command=[gridfly], PYTHONPATH="")
    assert lab.agree("a")["healthy"]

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
