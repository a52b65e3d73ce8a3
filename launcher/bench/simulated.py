"""Recovery times and traffic of the real engine, on the virtual network without loss."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from launcher.bench.base import SAMPLES, VARIANTS, Plan, Results
from launcher.console.parallel import each_outcome
from launcher.fleet.graph import Graph, timing_for
from launcher.sim import truth
from launcher.sim.meshes import Mesh, from_case
from launcher.sim.network import UDP_IPV4_HEADER_BYTES, Network
from protocol.metric import Contribution
from protocol.settings import Settings

_TRIALS = 5
_LONG_TTL = 10_000
# Ticks for the neighbours to find each other before the round that is timed.
_LEAD_IN = 5
_ENDLESS = 1e9
_LIMIT = 2000
ROUND_TICKS = int(Settings(1).round / Settings(1).tick)


def _ticks_to_right(network: Network) -> int:
    return network.run_until(lambda: truth.is_right(network), _LIMIT) or _LIMIT


def _ticks_to_settled(network: Network) -> int:
    return network.run_until(lambda: truth.is_settled(network), _LIMIT) or _LIMIT


def removable_node(mesh: Mesh, gone: set[int], rng: np.random.Generator) -> int:
    """One that sends power and whose loss splits nothing off: that would be a partition."""
    for node in rng.permutation(len(mesh.graph)).tolist():
        without = gone | {node}
        links = [link for link in mesh.graph.links() if without.isdisjoint(link)]
        rest = Graph.from_links(len(mesh.graph), links).components()[0]
        if (
            node not in gone
            and mesh.contributions[node].p_mw
            and len(rest) + len(without) == len(mesh.graph)
        ):
            return int(node)
    raise ValueError("every node holds the mesh together")


def _recovery_trial(task: tuple[str, int, int], grid: str) -> dict[str, tuple[int, int]]:
    """Ticks until all are right and until all have published. Each event follows a result."""
    estimator, ttl, seed = task
    mesh, rng = from_case(grid), np.random.default_rng(seed)
    network = mesh.network(seed, estimator=estimator, samples=SAMPLES, ttl=ttl, round=ROUND_TICKS)
    for host in network.hosts:
        network.start(host.index, phase=1 - (_LEAD_IN + rng.random()) / ROUND_TICKS)
    network.run_until(lambda: any(each.firefly.round for each in network.engines()), _LIMIT)
    ticks: dict[str, tuple[int, int]] = {}

    def time(event: str, elapsed: int = 0) -> None:
        right = elapsed + _ticks_to_right(network)
        ticks[event] = right, right + _ticks_to_settled(network)

    time("new round", elapsed=1)
    node = removable_node(mesh, set(), rng)
    network.change(node, Contribution(mesh.contributions[node].p_mw / 2, rng.uniform(0, 1)))
    time("change")
    network.leave(leaver := removable_node(mesh, set(), rng))
    time("clean leave")
    if ttl != _LONG_TTL:
        network.crash(removable_node(mesh, {leaver}, rng))
        time("crash")
    return ticks


def recovery(plan: Plan) -> Results:
    ttls = timing_for(from_case(plan.grid).graph.diameter)["ttl"], _LONG_TTL
    seeds = range(1 if plan.quick else _TRIALS)
    tasks = [(kind, ttl, seed) for kind in ("sums", "census") for ttl in ttls for seed in seeds]
    outcomes = each_outcome(partial(_recovery_trial, grid=plan.grid), tasks, plan.jobs, "recovery")
    taken = defaultdict(list)
    for (kind, ttl, _), outcome in zip(tasks, outcomes, strict=True):
        for event, ticks in outcome.items():
            taken[f"{kind}, T = {ttl}, {event}"].append(ticks)
    return {name: _summary(*zip(*ticks, strict=True)) for name, ticks in taken.items()}


def _summary(right: Sequence[int], published: Sequence[int]) -> dict[str, float | None]:
    return {
        "median ticks": float(np.median(right)),
        "95th percentile": float(np.quantile(right, 0.95, method="inverted_cdf")),
        "slowest": max(right),
        "to published, median": float(np.median(published)),
        "to published, slowest": max(published),
    }


def bytes_sent(network: Network) -> np.typing.NDArray[np.int64]:
    """By each node, with headers."""
    return np.array(
        [h.sent_bytes + UDP_IPV4_HEADER_BYTES * h.sent_datagrams for h in network.hosts]
    )


def _traffic_of(variant: tuple[str, int], grid: str) -> dict[str, float | None]:
    network = from_case(grid).network(0, estimator=variant[0], samples=variant[1], round=_ENDLESS)
    network.start_all()
    right = _ticks_to_right(network)
    settled = right + _ticks_to_settled(network)
    until_settled = bytes_sent(network)
    network.run(ROUND_TICKS - settled)
    quiet = (bytes_sent(network) - until_settled) / (ROUND_TICKS - settled)
    return {
        "ticks to right": right,
        "ticks to settled": settled,
        "quiet B/tick": quiet.mean(),
        "busiest node's": quiet.max(),
        "kB/round": bytes_sent(network).mean() / 1000,
    }


def traffic(plan: Plan) -> Results:
    measure = partial(_traffic_of, grid=plan.grid)
    outcomes = each_outcome(measure, list(VARIANTS.values()), plan.jobs, "traffic")
    return dict(zip(VARIANTS, outcomes, strict=True))
