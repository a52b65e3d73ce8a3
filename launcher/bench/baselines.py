"""The batched simulator: two other ways to gossip R_CF, and its own cost on large meshes."""

import math
import resource
import sys
import time

import numpy as np

from launcher.bench.base import SAMPLES, Figures, Plan, Results
from launcher.bench.simulated import ROUND_TICKS, removable_node
from launcher.fleet.graph import timing_for
from launcher.sim.batch import AlongLinks, Batch
from launcher.sim.geometric import geometric
from launcher.sim.meshes import Mesh, from_case, random_contribution
from launcher.sim.network import UDP_IPV4_HEADER_BYTES
from launcher.sim.runners import BatchRunner
from node.system.text import MIB
from protocol.gossip.estimators.slots import samples_for
from protocol.link.sealing import MAX_DATAGRAM
from protocol.settings import Settings

_WITHIN = 0.03
_AVERAGING_TICKS = 3000
_DOUBLE, _TTL = 8, 2
_DIAMETER, _SAMPLES = 20, 64
_MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024


def _full_vectors(mesh: Mesh, rng: np.random.Generator) -> tuple[int, int]:
    """Ticks until all are right, from the start and after a crash."""
    rates = np.repeat([(each.p_mw, each.weighted) for each in mesh.contributions], SAMPLES, axis=1)
    own = samples_for(rng.standard_exponential(rates.shape), rates)
    batch = Batch(AlongLinks(mesh.graph), own, timing_for(mesh.graph.diameter)["ttl"], rng)
    start = batch.steps_until_right()
    batch.crash(np.array([removable_node(mesh, set(), rng)]))
    return start, batch.steps_until_right()


def averaging_ticks(mesh: Mesh, rng: np.random.Generator) -> int:
    """Until all stay within 3%, when each pair that meets averages its P and its R_n P."""
    contacts = AlongLinks(mesh.graph)
    power = [each.p_mw for each in mesh.contributions]
    weighted = [each.weighted for each in mesh.contributions]
    exact = sum(weighted) / sum(power)
    last_wrong = 0
    for tick in range(1, _AVERAGING_TICKS):
        partner = contacts.partners(rng).tolist()
        for a in rng.permutation(len(power)).tolist():
            b = partner[a]
            power[a] = power[b] = (power[a] + power[b]) / 2
            weighted[a] = weighted[b] = (weighted[a] + weighted[b]) / 2
        pairs = zip(power, weighted, strict=True)
        if any(not p or abs(w / p / exact - 1) > _WITHIN for p, w in pairs):
            last_wrong = tick
        elif tick > 2 * last_wrong:
            break
    return last_wrong + 1


def _row(ticks: float, message_bytes: int, crash_ticks: float | None) -> Figures:
    """Bytes are the bare numbers and UDP/IP headers, with no seal: a lower bound."""
    headers = UDP_IPV4_HEADER_BYTES * math.ceil(message_bytes / MAX_DATAGRAM)
    per_tick = 2 * (message_bytes + headers)  # one push, and one reply on average
    return {
        "median ticks to right": ticks,
        "B/tick": per_tick,
        "kB/round": per_tick * ROUND_TICKS / 1000,
        "ticks to drop a crash": crash_ticks,
    }


def baselines(plan: Plan) -> Results:
    mesh = from_case(plan.grid)
    rngs = [np.random.default_rng(seed) for seed in range(2 if plan.quick else 20)]
    start, crash = np.median([_full_vectors(mesh, rng) for rng in rngs], axis=0)
    averaged = float(np.median([averaging_ticks(mesh, rng) for rng in rngs]))
    return {
        "the paper's full vectors, m = 1000": _row(start, 2 * SAMPLES * (_DOUBLE + _TTL), crash),
        "pairwise averaging, to within 3%": _row(averaged, 2 * _DOUBLE, None),
    }


def _converge(size: int) -> Figures:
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


def scale(plan: Plan) -> Results:
    """How the batched simulator's cost grows with the mesh."""
    sizes = (1000,) if plan.quick else (10_000, 30_000, 100_000)
    return {f"{size} nodes": _converge(size) for size in sizes}
