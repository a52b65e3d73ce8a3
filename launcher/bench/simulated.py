"""Recovery times and traffic of the real engine, on the virtual network without loss."""

from collections import defaultdict
from functools import partial

import numpy as np

from launcher.bench.base import SAMPLES, VARIANTS, Plan, Results
from launcher.graph import Graph, timing_for
from launcher.parallel import each_outcome
from launcher.sim import truth
from launcher.sim.meshes import Mesh, from_case
from launcher.sim.network import UDP_IPV4_HEADER_BYTES, Network
from protocol.metric import Contribution
from protocol.settings import Settings

_TRIALS = 40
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


def _recovery_trial(task: tuple[str, int, int], grid: str) -> dict[str, int]:
    estimator, ttl, seed = task
    mesh, rng = from_case(grid), np.random.default_rng(seed)
    network = mesh.network(seed, estimator=estimator, samples=SAMPLES, ttl=ttl, round=ROUND_TICKS)
    for host in network.hosts:
        network.start(host.index, phase=1 - (_LEAD_IN + rng.random()) / ROUND_TICKS)
    network.run_until(lambda: any(each.firefly.round for each in network.engines()), _LIMIT)
    ticks = {"new round": 1 + _ticks_to_right(network)}
    node = removable_node(mesh, set(), rng)
    network.change(node, Contribution(mesh.contributions[node].p_mw / 2, rng.uniform(0, 1)))
    ticks["change"] = _ticks_to_right(network)
    network.leave(leaver := removable_node(mesh, set(), rng))
    ticks["clean leave"] = _ticks_to_right(network)
    if ttl != _LONG_TTL:
        network.crash(removable_node(mesh, {leaver}, rng))
        ticks["crash"] = _ticks_to_right(network)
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
    return {
        name: {
            "median ticks": float(np.median(ticks)),
            "95th percentile": float(np.quantile(ticks, 0.95, method="inverted_cdf")),
            "slowest": max(ticks),
        }
        for name, ticks in taken.items()
    }


def _traffic_of(variant: tuple[str, int], grid: str) -> dict[str, float | None]:
    network = from_case(grid).network(0, estimator=variant[0], samples=variant[1], round=_ENDLESS)

    def sent() -> np.typing.NDArray[np.int64]:
        return np.array(
            [h.sent_bytes + UDP_IPV4_HEADER_BYTES * h.sent_datagrams for h in network.hosts]
        )

    network.start_all()
    right = _ticks_to_right(network)
    settled = right + _ticks_to_settled(network)
    until_settled = sent()
    network.run(ROUND_TICKS - settled)
    quiet = (sent() - until_settled) / (ROUND_TICKS - settled)
    return {
        "ticks to right": right,
        "ticks to settled": settled,
        "quiet B/tick": quiet.mean(),
        "busiest node's": quiet.max(),
        "kB/round": sent().mean() / 1000,
    }


def traffic(plan: Plan) -> Results:
    measure = partial(_traffic_of, grid=plan.grid)
    outcomes = each_outcome(measure, list(VARIANTS.values()), plan.jobs, "traffic")
    return dict(zip(VARIANTS, outcomes, strict=True))
