"""How soon news spreads and what it costs, on the virtual network with hops of 5 to 15 ms."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from launcher.bench.base import Plan, Results, distribution
from launcher.bench.simulated import bytes_sent
from launcher.bench.tally import seconds_until, tally_fleet
from launcher.console.parallel import each_outcome
from launcher.sim import truth
from launcher.sim.meshes import Mesh, from_case
from launcher.sim.network import Network
from node.errors import UserError
from protocol.engine import Engine
from protocol.health import is_healthy

_LOOKS_PER_SECOND = 100
_PATIENCE_SECONDS = 30
_MESHES, _TRIPS_EACH = 6, 10
_CASCADE_TRIPS, _CASCADE_SECONDS = 20, 10
_QUIET_SECONDS = 30
_CALMING_SECONDS = 10
# Stations learn of a trip up to this many seconds apart.
_SKEW = 0.02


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


def measure(plan: Plan) -> Results:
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
