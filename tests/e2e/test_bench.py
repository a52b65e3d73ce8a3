import json
import shutil

import pytest

from tests.support.processes import run


@pytest.mark.system  # too slow for the everyday run
def test_the_quick_benchmark_measures_every_part():
    done = run("bench", "--quick", "--json")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert bool(found.pop("serf")) == bool(shutil.which("serf"))
    assert all(found.values())
    assert found["accuracy"]["census, k = 1000"]["largest error %"] < 1e-9
    assert found["tally"]["no loss"]["B/snapshot"] < 800
    # Real daemons and simulated ones run one engine, so they send about the same.
    real, simulated = (found[part]["census, k = 1000"] for part in ("daemons", "traffic"))
    assert real["quiet B/tick"] == pytest.approx(simulated["quiet B/tick"], rel=0.3)
