"""The product as users get it: installed into a fresh environment, away from the checkout."""

import subprocess
import sys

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


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_gridfly_runs_the_demo(lab, wheel, origin):
    url = wheel.as_uri() if origin == "wheel" else f"git+{ROOT.as_uri()}"
    lab.spawn([install(lab, f"gridfly[demo] @ {url}"), "demo"], "demo", PYTHONPATH="")
    assert wait_for(lambda: "118/118 settled" in lab.output("demo"), 150)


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
    }.items():
        lab.config(extra, free_port(), **keys)
        assert lab.spawn([gridfly, "node", f"{extra}.toml"], extra, PYTHONPATH="").wait(30) == 1
        assert f"Install gridfly[{extra}]" in lab.output(extra)
    assert lab.spawn([gridfly, "rcf", "ieee14"], "grid", PYTHONPATH="").wait(30) == 1
    assert "Install gridfly[grid]" in lab.output("grid")
