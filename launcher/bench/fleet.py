"""What far ends give a fleet: how often it is healthy, and what it makes of wrong and sound meters.

Outages last for hours, so a run in real time would see only a few states of the fleet. Instead,
many states are drawn, and sorted by how hard they look. The real engine is then taken through
some of each sort, and its health is weighted by how common that sort is.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from launcher.bench.base import Figures, Plan, Results, distribution
from launcher.bench.tally import seconds_until, tally_fleet
from launcher.console.parallel import each_outcome
from launcher.fleet.graph import Graph
from launcher.sim import meshes, truth
from launcher.sim.fleet_audit import Alarms
from launcher.sim.meshes import Mesh
from launcher.sim.network import Network
from launcher.sim.world import FLAWS, Flaw, along_links
from node.sources.base.points import SourcePolicy
from protocol.health import is_healthy
from protocol.metric import r_cf

_STATIONS, _LINES_PER_STATION = 500, 1.3
_GATEWAY_DOWN, _METER_DOWN = 0.005, 0.001
_DRAWS = 40_000
# A failed meter's last value would otherwise outlast the state that it belongs to. A borrowed
# one must still outlast the slow wave that follows a crash.
_MAX_AGE, _TICKS_IN_A_STATE = 4, 8
_MAX_MISSING = 2
_HOUR, _TRIPS = 3600, 6
_LONGEST_LAG = 5
_WRONG_METERS = 8
# The threshold lies this far under the lowest true R_CF, so that any alarm is a false one.
_HEADROOM = 0.95


@dataclass(frozen=True)
class _Outages:
    gateways: frozenset[int]  # that are down
    meters: frozenset[tuple[int, str]]


def made_up_grid(size: int, rng: np.random.Generator) -> Mesh:
    """Stations on a plane, joined by the shortest tree and then by lines to near ones."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    places = rng.random((size, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    tree = minimum_spanning_tree(distances).nonzero()
    links = {(min(a, b), max(a, b)) for a, b in zip(*(x.tolist() for x in tree), strict=True)}
    while len(links) < _LINES_PER_STATION * size:
        a = int(rng.integers(size))
        b = int(distances[a].argsort()[rng.integers(1, 7)])
        links.add((min(a, b), max(a, b)))
    graph = Graph.from_links(size, sorted(links))
    return meshes.of_stations("made up", graph, along_links(graph, rng, share=1))


def _mesh(plan: Plan) -> Mesh:
    if plan.case != plan.grid and not plan.quick:
        return meshes.braced(meshes.from_case(plan.case))
    return meshes.braced(made_up_grid(30 if plan.quick else _STATIONS, np.random.default_rng(0)))


def _sort_of(state: _Outages, mesh: Mesh) -> str:
    assert mesh.stations
    if not (state.gateways or state.meters):
        return "whole"
    across, down = mesh.stations.across, state.gateways
    blind = state.meters | {(station, line) for station in down for line in across[station]}
    if any(across[station].get(line, (station, line)) in blind for station, line in blind):
        return "hard"
    if len(down) > 1:
        links = [link for link in mesh.graph.links() if down.isdisjoint(link)]
        if len(Graph.from_links(len(mesh.graph), links).components()) > len(down) + 1:
            return "hard"
    return "apart"


def _drawn(mesh: Mesh, draws: int) -> dict[str, list[_Outages]]:
    assert mesh.stations
    rng, found = np.random.default_rng(1), defaultdict(list)
    meters = [(i, line.id) for i, lines in enumerate(mesh.stations.lines) for line in lines]
    for _ in range(draws):
        down = (rng.random(len(mesh.graph)) < _GATEWAY_DOWN).nonzero()[0].tolist()
        out = (rng.random(len(meters)) < _METER_DOWN).nonzero()[0].tolist()
        state = _Outages(frozenset(down), frozenset(meters[i] for i in out))
        found[_sort_of(state, mesh)].append(state)
    return found


def _enter(network: Network, state: _Outages) -> None:
    assert network.meters
    network.meters.flaws = dict.fromkeys(state.meters, "meter_out")
    for host in network.hosts:
        if host.index in state.gateways:
            network.crash(host.index)
        elif not host.running:
            network.start(host.index)


def _visit(task: tuple[bool, list[_Outages]], mesh: Mesh) -> list[list[tuple[float, float]]]:
    """For each state and each `max_missing`: the share that ends healthy, and the worst error."""
    paired, states = task
    network = tally_fleet(mesh, len(states), paired=paired, min_flow_fraction=0.01)
    assert network.meters and mesh.stations
    network.meters.flow_error, network.meters.limit_error = 0.01, 0.003
    network.meters.losses, network.policy = 0.03, SourcePolicy(max_age=_MAX_AGE)
    truth = r_cf(map(network.settings.contribution, mesh.stations.lines)) or 0
    network.start_all()
    network.run(_TICKS_IN_A_STATE)
    choices = network.settings, replace(network.settings, max_missing=_MAX_MISSING)
    visits = []
    for state in states:
        _enter(network, state)
        found = [(0.0, 0.0)] * len(choices)
        for _ in range(_TICKS_IN_A_STATE):
            network.run(1)
            engines = network.engines()
            for i, settings in reversed([*enumerate(choices)]):
                for engine in engines:
                    engine.settings = settings
                shown = [x.result.estimate.r_cf or 0 for x in engines if x.result and is_healthy(x)]
                error = max((abs(each / truth - 1) for each in shown), default=0)
                found[i] = len(shown) / len(engines), max(found[i][1], error)
        visits.append(found)
    return visits


def measure(plan: Plan) -> Results:
    mesh = _mesh(plan)
    drawn = _drawn(mesh, 300 if plan.quick else _DRAWS)
    weights = Counter({sort: len(states) for sort, states in drawn.items()})
    # By whether there are far ends, and the sort: how many states are visited.
    sizes = {(True, "apart"): 60, (True, "hard"): 30, (False, "apart"): 30, (False, "hard"): 6}
    tasks = [
        (paired, sort, drawn[sort][: 2 if plan.quick else sizes.get((paired, sort), 2)])
        for paired in (True, False)
        for sort in sorted(drawn)
    ]
    work = [(paired, states) for paired, _, states in tasks]
    outcomes = list(each_outcome(partial(_visit, mesh=mesh), work, plan.jobs, "fleet"))
    results: Results = {}
    for wanted, name in ((True, "far_ends"), (False, "no far_ends")):
        runs = {s: np.array(x) for (p, s, _), x in zip(tasks, outcomes, strict=True) if p == wanted}
        for i, suffix in enumerate(("", f", max_missing = {_MAX_MISSING}")):
            healthy = sum(weights[sort] * run[:, i, 0].mean() for sort, run in runs.items())
            results[name + suffix] = {
                "healthy %": 100 * healthy / weights.total(),
                "largest error while healthy %": 100 * max(x[:, i, 1].max() for x in runs.values()),
            }
    return results


def _restless(mesh: Mesh, seconds: int, trips: int) -> Network:
    network = tally_fleet(mesh, 0, min_flow_fraction=0.01)
    world, meters = network.world, network.meters
    assert world and meters
    world.wander = meters.flow_error = 0.01
    meters.limit_error, meters.losses = 0.003, 0.04
    meters.lags = np.random.default_rng(0).integers(0, _LONGEST_LAG + 1, len(mesh.graph)).tolist()
    for trip in range(trips):
        network.at(round((trip + 0.5) * seconds / trips) + 0.01, world.trip)
    return network


def sound_meters(mesh: Mesh, seconds: int, trips: int) -> Figures:
    """Noisy and lossy flows that move and trip, and that stations read up to 5 s apart."""
    rehearsal, lowest = _restless(mesh, seconds, trips), np.inf
    for _ in range(seconds):
        rehearsal.run(1)
        lowest = min(lowest, truth.whole_r_cf(rehearsal))
    network = _restless(mesh, seconds, trips)
    alarms = Alarms(network, _HEADROOM * lowest)
    network.start_all()
    disputed, healthy = [], []
    for _ in range(seconds):
        network.run(1)
        engines = network.engines()
        disputed.append(np.mean([x.disputed for e in engines for x in e.ends.pairs.values()]))
        healthy.append(np.mean([is_healthy(each) for each in engines]))
    return {
        "lines disputed %": 100 * float(np.mean(disputed)),
        "false alarms": float(sum(raised for _, _, raised in alarms.told)),
        "healthy %": 100 * float(np.mean(healthy)),
    }


def seconds_to_name(mesh: Mesh, flaw: Flaw, seed: int) -> float:
    """Until every node names a line that is loaded over 5%, with the truth inside its range."""
    network, rng = tally_fleet(mesh, seed, min_flow_fraction=0.01), np.random.default_rng(seed)
    assert network.world and network.meters
    network.start_all()
    network.run(5 + rng.random())
    places = [(i, x) for i, lines in enumerate(truth.true_lines(network)) for x in lines]
    places = [(i, x) for i, x in places if abs(x.flow_mw) > 0.05 * x.limit_mw]
    station, line = places[rng.integers(len(places))]
    network.meters.spoil(station, line, flaw)
    if flaw == "frozen":
        network.world.surge([station], 1)
    wanted = truth.whole_r_cf(network)

    def is_named_everywhere() -> bool:
        for engine in network.engines():
            assert engine.result
            found = engine.result.estimate
            low, high = found.ranges()[0] or (0, 0)
            is_named = [each.line for each in found.doubts.disputed] == [line.id]
            if not (is_named and low - 1e-12 <= wanted <= high + 1e-12):
                return False
        return True

    return seconds_until(network, is_named_everywhere)


def wrong(plan: Plan) -> Results:
    mesh = meshes.braced(meshes.from_case(plan.grid))
    seeds = range(1 if plan.quick else _WRONG_METERS)
    results: Results = {}
    for flaw in (each for each in FLAWS if each != "meter_out"):
        times = list(each_outcome(partial(seconds_to_name, mesh, flaw), seeds, plan.jobs, "meters"))
        results[flaw.replace("_", " ")] = distribution("named everywhere, median s", times)
    return results


def sound(plan: Plan) -> Results:
    seconds, trips = (40, 1) if plan.quick else (_HOUR, _TRIPS)
    mesh = meshes.braced(meshes.from_case(plan.grid))
    return {f"{seconds} s, {trips} trips": sound_meters(mesh, seconds, trips)}
