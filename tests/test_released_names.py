"""Every import path and public name of every release still works."""

import ast
import importlib
import operator
import subprocess
import sys

import pytest

from protocol.link import neighbours
from protocol.moved import MOVED
from tests.support.shared import ROOT

LISTED = (ROOT / "tests/fixtures/released_names.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LISTED)}
NEEDS_AN_EXTRA = {"hat", "lightsim2grid", "pandapower", "pypowsybl"}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_has_its_names_and_they_are_todays_objects(path):
    try:
        module = importlib.import_module(path)
        found = {name: operator.attrgetter(name)(module) for name in RELEASED[path]}
    except ModuleNotFoundError as error:
        if error.name not in NEEDS_AN_EXTRA:
            raise
        pytest.skip(f"needs {error.name}")
    for each in found.values():
        if isinstance(each, type) and each.__module__.startswith(("protocol", "node", "launcher")):
            home = sys.modules[each.__module__]
            assert home.__file__.endswith(each.__module__.replace(".", "/") + ".py")
            assert getattr(home, each.__name__) is each


def run(code):
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize(
    "code",
    [
        "import node.clock, node.system.clock; assert node.clock is node.system.clock",
        "import protocol.wire.frames; protocol.wire.frames.Frame",
        "from launcher import topology; topology.Topology",
        "from protocol.estimators.base import *; Estimate, Estimator",
        "from protocol.link import *; Link",
        "from protocol.engine import ESTIMATORS",
        "import pickle; pickle.loads(b'cprotocol.estimators.base\\nEstimate\\n.')",
        "import sys; from protocol.neighbours import PATIENCE; assert 'numpy' not in sys.modules",
    ],
)
def test_an_old_path_works_as_a_programs_first_import(code):
    run(code)


def test_patching_an_old_path_reaches_the_new(monkeypatch):
    monkeypatch.setattr("protocol.neighbours.MAX_LEARNED", 3)
    assert neighbours.MAX_LEARNED == 3
    monkeypatch.undo()
    assert neighbours.MAX_LEARNED == 256


def test_a_name_that_never_was_is_an_import_error():
    with pytest.raises(ImportError, match="Nonsense"):
        exec("from node.config.sources import Nonsense")


def test_our_own_code_and_tests_use_no_old_path():
    def is_there(module):
        path = ROOT / module.replace(".", "/")
        return path.with_suffix(".py").exists() or (path / "__init__.py").exists()

    for package in ("protocol", "node", "launcher", "tests"):
        for file in (ROOT / package).rglob("*.py"):
            for each in ast.walk(ast.parse(file.read_text())):
                if isinstance(each, ast.ImportFrom):
                    used = {each.module, *(f"{each.module}.{a.name}" for a in each.names)}
                    assert all(map(is_there, used & MOVED.keys())), file
