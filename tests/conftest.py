import compileall
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.processes import Lab
from tests.support.shared import ROOT

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, beside other workers
settings.register_profile("gridfly", deadline=None, derandomize=True, database=None)
settings.load_profile("gridfly")


def pytest_configure(config):
    # Under PYTHONDONTWRITEBYTECODE, each of a thousand processes would compile it all again.
    if not hasattr(config, "workerinput"):
        for package in ("protocol", "node", "launcher"):
            compileall.compile_dir(ROOT / package, quiet=2)


def pytest_itemcollected(item):
    if any(map(item.get_closest_marker, ("slow", "peer", "root", "alone"))):
        item.add_marker("system")


@pytest.fixture
def lab():
    # Not tmp_path, whose names are too long for a Unix socket.
    with tempfile.TemporaryDirectory(prefix="gf-") as folder:
        made = Lab(Path(folder))
        yield made
        made.close()
        for log in [*made.folder.glob("*.out"), *made.folder.glob("*.log")][:8]:
            print(f"--- {log.name}\n{log.read_text()[-3000:]}")  # pytest shows it on a failure
