"""How the batched simulator's cost grows with the mesh."""

import resource
import sys
import time

import numpy as np

from launcher.bench.base import Plan, Results
from launcher.sim.geometric import geometric
from launcher.sim.meshes import random_contribution
from launcher.sim.runners import BatchRunner
from node.system.text import MIB
from protocol.settings import Settings

_DIAMETER, _SAMPLES = 20, 64
_MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024


def _converge(size: int) -> dict[str, float | None]:
    rng, began = np.random.default_rng(0), time.monotonic()
    graph, load = geometric(size, _DIAMETER, rng), [random_contribution(rng) for _ in range(size)]
    runner = BatchRunner(graph, load, Settings(size, samples=_SAMPLES), seed=0)
    stepping, steps = time.monotonic(), 1
    while not runner.step().right:
        steps += 1
    return {
        "steps": steps,
        "s in all": time.monotonic() - began,
        "ms a step": 1000 * (time.monotonic() - stepping) / steps,
        "peak RSS MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MAXRSS_UNIT / MIB,
    }


def measure(plan: Plan) -> Results:
    sizes = (1000,) if plan.quick else (10_000, 30_000, 100_000)
    return {f"{size} nodes": _converge(size) for size in sizes}
