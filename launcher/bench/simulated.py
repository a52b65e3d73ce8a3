"""Gossip on the virtual network without loss: its recovery times, traffic and error."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from launcher.bench.base import SAMPLES, VARIANTS, Figures, Plan, Results
from launcher.console.parallel import each_outcome
from launcher.fleet.graph import Graph, timing_for
from launcher.sim import truth
from launcher.sim.meshes import Mesh, from_case
from launcher.sim.network import UDP_IPV4_HEADER_BYTES, Network
from node.errors import UserError
from protocol.gossip.estimators import entries
from protocol.gossip.estimators.entries import Entry
from protocol.gossip.estimators.sums import VectorLayout
from protocol.metric import Contribution, r_cf
from protocol.result.estimate import Estimate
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
        splits_nothing = len(rest) + len(without) == len(mesh.graph)
        if node not in gone and mesh.contributions[node].p_mw and splits_nothing:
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


def _summary(right: Sequence[int], published: Sequence[int]) -> Figures:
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


def _traffic_of(variant: tuple[str, int], grid: str) -> Figures:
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
    return plan.each(partial(_traffic_of, grid=plan.grid), VARIANTS, "traffic")


def estimates(
    load: Sequence[Contribution], estimator: str, samples: int, draws: int
) -> Iterator[Estimate]:
    layout = VectorLayout(samples)
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        if estimator == "census":
            drawn = enumerate(zip(rng.standard_exponential(len(load)).tolist(), load, strict=True))
            offered = (Entry(tag, 0, draw, each.p_mw, each.r_n) for tag, (draw, each) in drawn)
            yield entries.estimate(offered, samples)
            continue
        minima = layout.draw(load[0], rng)
        for each in load[1:]:
            np.minimum(minima, layout.draw(each, rng), out=minima)
        yield layout.estimate(minima)


def accuracy(plan: Plan) -> Results:
    """The error of the state that gossip converges to, over seeded draws."""
    load = from_case(plan.case).contributions
    if not (exact := r_cf(load)):
        raise UserError(f"{plan.case}: its R_CF is zero or undefined, so it has no relative error")
    results: Results = {}
    for name, variant in VARIANTS.items():
        found = list(estimates(load, *variant, draws=5 if plan.quick else 200))
        errors = abs(np.array([each.r_cf for each in found], float) / exact - 1)
        stated = np.array([each.r_cf_stderr for each in found], float) / exact
        results[name] = {
            "mean error %": 100 * errors.mean(),
            "largest error %": 100 * errors.max(),
            "within 2 stderr %": 100 * (errors <= 2 * stated + 1e-12).mean(),
        }
    return results
