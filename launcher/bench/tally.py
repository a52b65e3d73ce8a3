"""The tally's speed and cost, on the virtual network with hops of 5 to 15 ms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from launcher.bench.base import Figures, Plan, Results, distribution
from launcher.bench.simulated import bytes_sent, removable_node
from launcher.console.parallel import each_outcome
from launcher.sim import truth
from launcher.sim.faults import Fault
from launcher.sim.meshes import Mesh, braced, from_case
from launcher.sim.network import Network
from launcher.sim.wave_audit import WaveAudit
from node.errors import UserError
from protocol.engine import Engine
from protocol.health import is_healthy

_LOOKS_PER_TICK = 10
_SECONDS = 40
_LARGE_NODES, _LARGE_SECONDS = 1000, 6
_TRIALS = 8
_LIMIT = 60
_LOOKS_PER_SECOND = 100
_PATIENCE_SECONDS = 30
_MESHES, _TRIPS_EACH = 6, 10
_CASCADE_TRIPS, _CASCADE_SECONDS = 20, 10
_QUIET_SECONDS = 30
_CALMING_SECONDS = 10
# Stations learn of a trip up to this many seconds apart.
_SKEW = 0.02


def tally_fleet(mesh: Mesh, seed: int, **settings: Any) -> Network:
    """With each station's real lines. Its nodes are not yet started."""
    network = mesh.fleet(seed, estimator="tally", **settings)
    network.links.delay, network.links.jitter = 0.005, 0.010
    return network


def running_tally(
    mesh: Mesh, seed: int, tick: float = 1.0, loss: float = 0.0
) -> tuple[Network, WaveAudit]:
    """Once every node shows the whole mesh."""
    network = mesh.metered_network(seed, estimator="tally", tick=tick)
    links = network.links
    links.delay, links.jitter, links.loss = 0.005 / tick, 0.010 / tick, loss
    audit = WaveAudit(network)
    network.start_all()
    seconds_until(network, partial(truth.is_right, network), looks=1)
    return network, audit


def seconds_until(
    network: Network, condition: Callable[[], bool], looks: int = _LOOKS_PER_TICK
) -> float:
    began = network.now
    while not condition():
        if network.now - began > _LIMIT:
            return math.inf
        network.run(1 / looks)
    return (network.now - began) * network.settings.tick


def snapshot_ages(network: Network, audit: WaveAudit, ticks: int) -> list[float]:
    """In seconds, that of the oldest snapshot that any node shows, ten times a tick."""
    ages = []
    for _ in range(ticks * _LOOKS_PER_TICK):
        network.run(1 / _LOOKS_PER_TICK)
        ages.append(audit.oldest_snapshot() * network.settings.tick)
    return ages


def _steady(task: tuple[str, float, float, int], quick: bool) -> Figures:
    case, tick, loss, loopers = task
    mesh, rng = from_case(case), np.random.default_rng(0)
    network, audit = running_tally(mesh, 0, tick, loss)
    is_large = len(mesh.graph) > _LARGE_NODES
    network.run(1 if is_large else 5)
    for node in rng.choice(len(mesh.graph), loopers, replace=False).tolist():
        loop_crashes(network, node, rng)
    before, waves = bytes_sent(network), audit.waves_published
    ticks = _LARGE_SECONDS if quick or is_large else _SECONDS
    ages = snapshot_ages(network, audit, ticks)
    if audit.false_settles:
        raise UserError(f"the tally gave a wrong result: {audit.false_settles[0]}")
    sent = (bytes_sent(network) - before).mean()
    return {
        "oldest snapshot, 95th percentile s": float(np.quantile(ages, 0.95)),
        "worst": max(ages),
        "B/snapshot": sent / (audit.waves_published - waves),
        "B/s": sent / ticks / tick,
    }


def paired_bytes(mesh: Mesh, ticks: int, seed: int) -> float:
    """For each node and snapshot, with every line's far end known."""
    network = tally_fleet(mesh, seed)
    network.start_all()
    network.run(10)
    method = network.engines()[0].method
    before, results = bytes_sent(network), method.revision
    network.run(ticks)
    return float((bytes_sent(network) - before).mean() / (method.revision - results))


def far_ends(plan: Plan) -> Results:
    mesh, ticks = from_case(plan.grid), _LARGE_SECONDS if plan.quick else _SECONDS // 2
    variants = {"along the lines": mesh, "with added links": braced(mesh)}
    results: Results = {}
    for name, each in variants.items():
        seeds = range(1 if plan.quick else _TRIALS)  # which decide where the waves start
        sent = list(each_outcome(partial(paired_bytes, each, ticks), seeds, plan.jobs, "far ends"))
        results[name] = {"B/snapshot, median": float(np.median(sent)), "most": max(sent)}
    return results


def loop_crashes(network: Network, node: int, rng: np.random.Generator) -> None:
    """Up for 1 to 5 ticks, then down for up to 3, for ever."""
    crash_at = network.now + rng.uniform(1, 5)
    restart_at = crash_at + rng.uniform(0, 3)
    for fault in (Fault(crash_at, "crash", (node,)), Fault(restart_at, "restart", (node,))):
        network.at(fault.at, partial(fault.apply, network, rng))
    network.at(restart_at, partial(loop_crashes, network, node, rng))


def steady(plan: Plan) -> Results:
    tasks = {
        "no loss": (plan.grid, 1.0, 0.0, 0),
        "5% loss": (plan.grid, 1.0, 0.05, 0),
        "30% loss": (plan.grid, 1.0, 0.3, 0),
        "three crash loops": (plan.grid, 1.0, 0.0, 3),
        "a tick of 2 s": (plan.grid, 2.0, 0.0, 0),
    }
    if plan.case != plan.grid and not plan.quick:
        tasks = {plan.case.rpartition("/")[2]: (plan.case, 1.0, 0.0, 0), **tasks}
    return plan.each(partial(_steady, quick=plan.quick), tasks, "tally")


def fault_times(mesh: Mesh, seed: int, tick: float = 1.0) -> dict[str, float]:
    """Seconds until every node shows the exact result of its part of the mesh."""
    network, audit = running_tally(mesh, seed, tick)
    rng = np.random.default_rng(seed)

    def time(fault: Fault) -> float:
        network.run(1 + rng.random())
        fault.apply(network, rng)
        return seconds_until(network, partial(truth.is_right, network))

    side = tuple(mesh.graph.hops_from(int(rng.integers(len(mesh.graph)))))[: len(mesh.graph) // 3]
    found = {"partition": time(Fault(0, "partition", side)), "heal": time(Fault(0, "heal"))}
    found["the starter's crash"] = time(Fault(0, "crash", (starter := audit.latest_starter(),)))
    found["its restart"] = time(Fault(0, "restart", (starter,)))
    found["any node's crash"] = time(Fault(0, "crash", (removable_node(mesh, set(), rng),)))
    return found


def faults(plan: Plan) -> Results:
    results: Results = {}
    for tick in (1.0, 2.0):
        trial = partial(fault_times, from_case(plan.grid), tick=tick)
        runs = list(each_outcome(trial, range(1 if plan.quick else _TRIALS), plan.jobs, "tally"))
        for event in runs[0]:
            seconds = [run[event] for run in runs]
            results[f"tick {tick:g} s, {event}"] = distribution("median s", seconds)
    return results


def running_fleet(mesh: Mesh, seed: int, rest: int = 1) -> Network:
    network = tally_fleet(mesh, seed, rest=rest)
    network.start_all()
    if not network.run_until(lambda: all(map(is_healthy, network.engines())), _PATIENCE_SECONDS):
        raise UserError("the simulated mesh has not become healthy")
    network.run(_CALMING_SECONDS + 4 * rest)
    return network


def strike(network: Network, change: Callable[[], object], rng: np.random.Generator) -> None:
    """A change of the grid, which each station's source is told of."""
    assert network.world
    network.world.advance_to(network.now)
    change()
    for host in network.hosts:
        network.at(network.now + rng.uniform(0, _SKEW), partial(network.read_now, host.index))


def seconds_until_exact(network: Network) -> float:
    exact = truth.whole_r_cf(network)

    def is_exact(engine: Engine) -> bool:
        return math.isclose(engine.method.live_r_cf() or 0, exact, rel_tol=1e-9)

    return seconds_until(network, lambda: all(map(is_exact, network.engines())), _LOOKS_PER_SECOND)


def trip_times(mesh: Mesh, rest: int, trips: int, seed: int) -> list[float]:
    """Each of a line drawn by lot, at any moment between two waves."""
    network, rng = running_fleet(mesh, seed, rest), np.random.default_rng(seed)
    world = network.world
    assert world
    seconds = []
    for _ in range(trips):
        strike(network, partial(world.open_only, rng.random()), rng)
        seconds.append(seconds_until_exact(network))
        network.run(2 + rest * rng.random())
    return seconds


def cascade(mesh: Mesh, rest: int, seed: int) -> tuple[float, float]:
    """The most that any node sends, against its own at rest = 1, and the wait for the end."""
    calm, rng = running_fleet(mesh, seed), np.random.default_rng(seed)
    usual = _bytes_per_second(calm, partial(calm.run, _CASCADE_SECONDS))
    network = calm if rest == 1 else running_fleet(mesh, seed, rest)
    world = network.world
    assert world

    def trips() -> None:
        for _ in range(_CASCADE_TRIPS):
            network.run(_CASCADE_SECONDS / _CASCADE_TRIPS * rng.uniform(0.5, 1.5))
            strike(network, world.trip, rng)

    return float((_bytes_per_second(network, trips) / usual).max()), seconds_until_exact(network)


def _bytes_per_second(network: Network, run: Callable[[], None]) -> np.ndarray:
    before, began = bytes_sent(network), network.now
    run()
    return np.asarray((bytes_sent(network) - before) / (network.now - began))


def _trial(task: tuple[int, int], plan: Plan) -> dict[str, list[float]]:
    (rest, seed), mesh = task, from_case(plan.grid)
    network = running_fleet(mesh, seed, rest)
    assert network.world
    network.world.wander = 0.01
    sent = _bytes_per_second(network, partial(network.run, 5 if plan.quick else _QUIET_SECONDS))
    ratio, last = cascade(mesh, rest, seed)
    return {
        "trips": trip_times(mesh, rest, 1 if plan.quick else _TRIPS_EACH, seed),
        "mean": [sent.mean()],
        "busiest": [sent.max()],
        "ratio": [ratio],
        "last": [last],
    }


def news(plan: Plan) -> Results:
    results: Results = {}
    for rest in (1, 3) if plan.quick else (1, 3, 10):
        tasks = [(rest, seed) for seed in range(1 if plan.quick else _MESHES)]
        runs = list(each_outcome(partial(_trial, plan=plan), tasks, plan.jobs, "news"))
        found = {key: [each for run in runs for each in run[key]] for key in runs[0]}
        results[f"rest = {rest}"] = {
            **distribution("a trip, median s", found["trips"], "95th percentile"),
            "wandering B/s": float(np.mean(found["mean"])),
            "busiest node": float(np.mean(found["busiest"])),
            "cascade, most times a node's bytes": max(found["ratio"]),
            "s until exact": max(found["last"]),
        }
    return results
