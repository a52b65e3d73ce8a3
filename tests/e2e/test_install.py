"""The product as users get it: installed into a fresh environment, away from the checkout."""

import subprocess
import sys

import pytest

from tests.support.processes import wait_for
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
    lab.spawn([install(lab, f"gridfly[demo] @ {url}"), "demo"], "demo")
    assert wait_for(lambda: "118/118 settled" in lab.output("demo"), 150)
