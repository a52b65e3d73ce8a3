"""Meshes on the virtual network: recovery, traffic, error, and results while the grid moves."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from launcher.bench.base import SAMPLES, VARIANTS, Figures, Plan, Results
from launcher.console.parallel import each_outcome
from launcher.fleet.graph import Graph, timing_for
from launcher.sim import truth
from launcher.sim.faults import Fault
from launcher.sim.meshes import Mesh, from_case
from launcher.sim.network import UDP_IPV4_HEADER_BYTES, Host, Network
from launcher.sim.runners import shown
from node.errors import UserError
from protocol.events import Event, Settled
from protocol.gossip.estimators import entries
from protocol.gossip.estimators.entries import Entry
from protocol.gossip.estimators.sums import VectorLayout
from protocol.metric import Contribution, r_cf
from protocol.result.estimate import Estimate
from protocol.settings import Settings, traits_of

_TRIALS = 5
_LONG_TTL = 10_000
# Ticks for the neighbours to find each other before the round that is timed.
_LEAD_IN = 5
_FIRST_ROUND_TICKS = 90  # enough for a result at any pace
_LIMIT = 2000
ROUND_TICKS = int(Settings(1).round / Settings(1).tick)
_ESTIMATORS = ("sums", "census", "tally")
_LOSSES = (0.0, 0.3)
_TICKS, _STREAM_TICKS = 400, 65
_FIRST_RESULT_TICKS = 1000
MOVEMENTS = {
    "loads wander by 2%": Fault(0, "wander", level=0.02),
    "loads wander by 5%": Fault(0, "wander", level=0.05),
    "ten trips, 40 ticks apart": Fault(0, "cascade", ticks=40, count=10),
    "a restart every 7 ticks": Fault(0, "crash_loop", ticks=7, count=None),
    "a restart every 60 ticks": Fault(0, "crash_loop", ticks=60, count=None),
}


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
    settings = {"estimator": estimator, "samples": SAMPLES, "ttl": ttl, "round": ROUND_TICKS}
    network = mesh.network(seed, speed_budget=0, **settings)  # the paper's own pace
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
    sent = [h.sent_bytes + UDP_IPV4_HEADER_BYTES * h.sent_datagrams for h in network.hosts]
    return np.array(sent)


def _traffic_of(variant: tuple[str, int, int], grid: str) -> Figures:
    """Of the second round, since the first has to find the neighbours too."""
    settings = dict(zip(("estimator", "samples", "speed_budget"), variant, strict=True))
    network = from_case(grid).network(0, round=ROUND_TICKS, **settings)
    for host in network.hosts:
        network.start(host.index, phase=1 - _FIRST_ROUND_TICKS / ROUND_TICKS)
    network.run(_FIRST_ROUND_TICKS - 1)
    at_first = bytes_sent(network)
    network.run(_FIRST_ROUND_TICKS)
    until_quiet = bytes_sent(network)
    network.run(ROUND_TICKS - _FIRST_ROUND_TICKS)
    quiet = (bytes_sent(network) - until_quiet) / (ROUND_TICKS - _FIRST_ROUND_TICKS)
    return {
        "quiet B/tick": quiet.mean(),
        "busiest node's": quiet.max(),
        "kB/round": (bytes_sent(network) - at_first).mean() / 1000,
    }


def traffic(plan: Plan) -> Results:
    rows = {name: (*each, Settings(1).speed_budget) for name, each in VARIANTS.items()}
    rows |= {f"{x}, speed_budget = 0": (*y, 0) for x, y in VARIANTS.items() if y[1] == SAMPLES}
    return plan.each(partial(_traffic_of, grid=plan.grid), rows, "traffic")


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


def all_have_published(network: Network) -> bool:
    return all(engine.result for engine in network.engines())


def watch_movement(network: Network, movement: Fault, ticks: int) -> Figures:
    """Sets a started mesh moving as soon as it has a result. A restarting node is not judged."""
    network.run_until(partial(all_have_published, network), _FIRST_RESULT_TICKS)
    judged = [host.index for host in network.hosts if host.index not in movement.nodes]
    latest, gaps, earlier = dict.fromkeys(judged, network.now), list[float](), network.on_event

    def on_event(host: Host, event: Event) -> None:
        earlier(host, event)
        if isinstance(event, Settled) and host.index in latest:
            gaps.append(network.now - latest[host.index])
            latest[host.index] = network.now

    network.on_event, before = on_event, bytes_sent(network)
    movement.apply(network, np.random.default_rng(0))
    moments = []
    for _ in range(ticks):
        network.run(1)
        moments.append(shown(network, ignoring=movement.nodes))
    sent = (bytes_sent(network) - before) / ticks
    return {
        "mean ticks between results": float(np.mean(gaps)) if gaps else None,
        "longest": max([*gaps, network.now - min(latest.values())]),
        "oldest reading": max(each.reading_age or 0 for each in moments),
        "healthy %": 100 * float(np.mean([each.healthy for each in moments])),
        "B/tick": sent.mean(),
        "busiest node's": sent.max(),
    }


def _moving_trial(task: tuple[str, float, str], plan: Plan) -> Figures:
    estimator, loss, name = task
    mesh, movement = from_case(plan.grid), MOVEMENTS[name]
    if movement.kind == "crash_loop":
        busiest = max(range(len(mesh.graph)), key=lambda node: len(mesh.graph.neighbours[node]))
        movement = replace(movement, nodes=(busiest,))
    network = mesh.metered_network(0, estimator=estimator)
    network.links.loss = loss
    network.start_all()
    # The tally's results come so often that a part of the time shows as much.
    ticks = _STREAM_TICKS if plan.quick or traits_of(network.settings).streams else _TICKS
    return watch_movement(network, movement, ticks)


def moving(plan: Plan) -> Results:
    losses = _LOSSES[:1] if plan.quick else _LOSSES
    tasks = itertools.product(_ESTIMATORS, losses, MOVEMENTS)
    named = {"{}, {:.0%} loss, {}".format(*task): task for task in tasks}
    return plan.each(partial(_moving_trial, plan=plan), named, "moving")
