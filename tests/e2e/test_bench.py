import json
import shutil

import psutil
import pytest

from tests.support.processes import is_gone, run, wait_for


@pytest.mark.slow
@pytest.mark.timeout(1600)
def test_the_quick_benchmark_measures_every_part():
    done = run("bench", "--quick", "--json", timeout=1500)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert bool(found.pop("serf")) == bool(shutil.which("serf"))
    assert all(found.values())
    assert found["accuracy"]["census, k = 1000"]["largest error %"] < 1e-9
    assert found["tally"]["no loss"]["B/snapshot"] < 800
    # Real daemons and simulated ones run one engine, so they send about the same. On a busy host,
    # real ones miss answers and ask again.
    real, simulated = (found[part]["census, k = 1000"] for part in ("daemons", "traffic"))
    assert real["quiet B/tick"] == pytest.approx(simulated["quiet B/tick"], rel=0.6)


@pytest.mark.slow
def test_a_killed_benchmark_leaves_no_daemon(lab):
    bench = psutil.Process(lab.gridfly("bench", "--only", "soak").pid)

    def daemons():
        return [each for each in bench.children() if "node" in each.cmdline()]

    started = wait_for(daemons)
    bench.kill()
    wait_for(lambda: all(map(is_gone, started)))
