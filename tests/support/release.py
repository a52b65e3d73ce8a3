"""A released gridfly, taken from the repository's history."""

import importlib
import io
import subprocess
import sys
import zipfile
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from tests.support.shared import ROOT

RELEASE, RELEASE_0_2, RELEASE_0_3, RELEASE_0_4 = "1ada43c", "efe663f", "0b55330", "c012079"
# Plain data, which the simulator must see as its own classes.
SHARED = ("protocol.errors", "protocol.events", "protocol.metric", "protocol.settings")


def unpack(folder, release=RELEASE):
    command = ["git", "-C", ROOT, "archive", "--format=zip", release]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        pytest.skip(f"needs the repository's history back to {release}")
    with zipfile.ZipFile(io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)
    return folder


def load(folder, *lazy):
    """The release's engine and change filter, beside today's in one process.

    `lazy` are modules that its engine imports only when it is made.
    """
    importlib.import_module("numpy")  # it cannot be unloaded with the release, and loaded again
    with patch.dict(sys.modules), patch.object(sys, "path", [str(folder), *sys.path]):
        for name in list(sys.modules):
            if name.partition(".")[0] in ("protocol", "node") and name not in SHARED:
                del sys.modules[name]
        engine, changes = map(importlib.import_module, ("protocol.engine", "node.change_filter"))
        late = {name: importlib.import_module(name) for name in lazy}

    def old_engine(*arguments):
        with patch.dict(sys.modules, late):
            return engine.Engine(*arguments)

    assert engine.__file__.startswith(str(folder))
    return SimpleNamespace(
        Engine=old_engine if lazy else engine.Engine, ChangeFilter=changes.ChangeFilter
    )
