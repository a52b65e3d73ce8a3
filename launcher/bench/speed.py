"""How soon gossip publishes a trip and a crash, on the virtual network and with real daemons."""

import asyncio
import math
import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from launcher.bench.base import Figures, Plan, Results, distribution
from launcher.bench.processes import (
    Daemons,
    cpu_percent_over,
    first_to_show,
    started,
    wait_until,
)
from launcher.bench.reaction import Scada, with_files
from launcher.bench.simulated import all_have_published, bytes_sent, removable_node
from launcher.console.parallel import each_outcome
from launcher.grid.load import load_grid
from launcher.local.folder import claimed
from launcher.local.played_grid import PlayedGrid
from launcher.sim import truth
from launcher.sim.meshes import Mesh, from_case
from launcher.sim.network import Host, Links, Network
from launcher.sim.world import SimulatedGrid
from node.outputs.status_keys import Status
from protocol.events import Event, RoundStarted
from protocol.settings import Settings
from protocol.tally.news import DEFAULT_DEADBAND_MW

_ESTIMATORS = "sums", "census"
_LAN = "10 ms"
_LINKS = {
    _LAN: Links(),
    "600 ms round trips": Links(delay=0.3),
    "30% loss": Links(loss=0.3),
    "9,600 bit/s": Links(bandwidth=1200),
}
_SEEDS, _EVENTS, _LARGE_EVENTS = 4, 5, 3
_JOINING_SECONDS = 12  # a node that has just started begins no round
_STEP, _LIMIT = 0.05, 600
_DAY_ROUNDS, _DAY_ROUND_TICKS = 4, 144
_REAL_TRIPS, _REAL_KILLS = 12, 6
# TTLs run down and are refreshed in cycles, and the first one is short.
_CALMING_SECONDS, _RESTING_SECONDS = 60, 180

Times = tuple[list[float], list[float], list[float]]  # trips, crashes, and bytes for a trip


def _lines_to_trip(mesh: Mesh, world: SimulatedGrid, seed: int) -> Iterator[str]:
    """By lot, of those that still carry more than the deadband. A lesser one's loss is drift."""

    def carrying() -> set[str]:
        every = (x for each in enumerate(mesh.contributions) for x in world.true_lines(*each))
        return {line.id for line in every if line.flow_mw > DEFAULT_DEADBAND_MW}

    ids = sorted(carrying())
    return (each for each in random.Random(seed).sample(ids, len(ids)) if each in carrying())


def _seconds_to_publish(network: Network) -> float:
    """Until every node has published a later round, and that holds what all have offered."""
    began, before = network.now, max(each.firefly.round for each in network.engines())

    def is_published() -> bool:
        is_new = all(each.result and each.result.round > before for each in network.engines())
        return is_new and truth.is_settled(network) and truth.is_right(network)

    while not is_published():
        if network.now > began + _LIMIT:
            return math.inf
        network.run(_STEP)
    return network.now - began


def _simulated_times(task: tuple[str, str, str, int, int]) -> Times:
    case, estimator, links, seed, events = task
    mesh, rng, gone = from_case(case), np.random.default_rng(seed), set[int]()
    network = mesh.metered_network(seed, estimator=estimator, round=1e9)
    assert network.world
    network.world.stations, network.links = mesh.stations, _LINKS[links]
    network.start_all()
    network.run_until(partial(all_have_published, network), _LIMIT)
    network.run(_JOINING_SECONDS)
    lines, trips, crashes, sent = _lines_to_trip(mesh, network.world, seed), [], [], []
    for _ in range(events):
        network.run(2 + 2 * rng.random())
        before = bytes_sent(network)
        network.world.trip(next(lines))
        trips.append(_seconds_to_publish(network))
        sent.append((bytes_sent(network) - before).mean())
    for _ in range(events):
        network.run(2 + 2 * rng.random())
        gone.add(victim := removable_node(mesh, gone, rng))
        network.crash(victim)
        crashes.append(_seconds_to_publish(network))
    return trips, crashes, sent


def _figures(trips: list[float], crashes: list[float]) -> Figures:
    def tail(name: str, seconds: list[float]) -> Figures:
        median, far = distribution("median", seconds, "95th percentile").values()
        return {f"{name}, median s": median, f"{name}, 95th percentile": far}

    return {"trips": len(trips), **tail("a trip", trips), **tail("a crash", crashes)}


def simulated(plan: Plan) -> Results:
    seeds, events = (1, 1) if plan.quick else (_SEEDS, _EVENTS)
    tasks = [
        (plan.grid, estimator, links, seed, events)
        for links in _LINKS
        for estimator in _ESTIMATORS
        for seed in range(seeds if links == _LAN else 1)
        # On a narrow link, the sums' vectors take minutes.
        if estimator == "census" or _LINKS[links].bandwidth == math.inf
    ]
    if not plan.quick and plan.case != plan.grid:
        tasks.insert(0, (plan.case, "sums", _LAN, 0, _LARGE_EVENTS))
    rows: dict[str, Times] = {}
    outcomes = each_outcome(_simulated_times, tasks, plan.jobs, "speed")
    for (case, estimator, links, *_), outcome in zip(tasks, outcomes, strict=True):
        row = rows.setdefault(f"{Path(case).stem}, {estimator}, {links}", ([], [], []))
        for all_so_far, more in zip(row, outcome, strict=True):
            all_so_far += more
    return {
        name: _figures(trips, crashes) | {"kB a trip": statistics.mean(sent) / 1000}
        for name, (trips, crashes, sent) in rows.items()
    }


def _day_cost(variant: tuple[str, int], grid: str) -> Figures:
    """As the demo plays it: each round is the next quarter of an hour."""
    settings = {"estimator": variant[0], "speed_budget": variant[1], "round": _DAY_ROUND_TICKS}
    network = from_case(grid).network(0, **settings)
    with claimed(None) as folder:
        played = PlayedGrid(load_grid(grid), folder)
        played.write()

    def read_next_step(host: Host, event: Event) -> None:
        if isinstance(event, RoundStarted) and host.engine:
            lines = played.lines_at(host.engine.firefly.step)[host.index]
            host.contribution = network.settings.contribution(lines)

    network.on_event = read_next_step
    network.start_all()
    network.run(_DAY_ROUND_TICKS - 1)
    before = bytes_sent(network)
    network.run(ticks := (_DAY_ROUNDS - 1) * _DAY_ROUND_TICKS)
    sent = (bytes_sent(network) - before) / ticks
    return {"B/tick": sent.mean(), "busiest node's": sent.max()}


def day(plan: Plan) -> Results:
    budgets = Settings(1).speed_budget, 0
    variants = {f"{x}, speed_budget = {y}": (x, y) for x in _ESTIMATORS for y in budgets}
    return plan.each(partial(_day_cost, grid=plan.grid), variants, "day")


def _seconds_to_show(sockets: list[Path], act: Callable[[], object], exact: float | None) -> float:
    """Until each node has a result that began later, knows of nothing newer, and is about right."""
    rounds: dict[str, int] = {}

    def shows(status: Status) -> bool:
        is_new = (status["result_round"] or 0) > rounds.setdefault(status["name"], status["round"])
        error = abs((status["r_cf"] or 0) - exact) if exact else 0
        is_right = error <= 5 * (status["r_cf_stderr"] or 0) + 1e-9
        return is_new and is_right and not status["changing"]

    began, shown = asyncio.run(first_to_show(sockets, shows, act, 2 + 2 * random.random()))
    return max(each["clock_s"] for each in shown) - began


def _real_times(daemons: Daemons, scada: Scada, trips: int, kills: int) -> Figures:
    lines = _lines_to_trip(scada.mesh, scada.world, 0)
    rng, gone = np.random.default_rng(0), set[int]()
    trip_seconds, crash_seconds = [], []
    for _ in range(trips):
        scada.world.trip(next(lines))
        trip_seconds.append(_seconds_to_show(daemons.sockets, scada.publish, scada.prepare()))
    for _ in range(kills):
        gone.add(victim := removable_node(scada.mesh, gone, rng))
        alive = [socket for index, socket in enumerate(daemons.sockets) if index not in gone]
        crash_seconds.append(_seconds_to_show(alive, daemons.processes[victim].kill, None))
    return _figures(trip_seconds, crash_seconds)


@contextmanager
def _settled(
    grid: str, estimator: str, release: Path | None = None
) -> Iterator[tuple[Daemons, Scada]]:
    with claimed(None) as folder:
        scada = Scada(grid, folder)
        scada.prepare()
        scada.publish()
        with started(with_files(grid, scada, {"estimator": estimator}), release) as daemons:
            wait_until(daemons.have_settled, 600, "the mesh to settle", pause=2)
            yield daemons, scada


def real(plan: Plan) -> Results:
    rows = [("ieee39", "sums"), ("ieee39", "census")] * (not plan.quick) + [(plan.grid, "sums")]
    counts, results = (1, 1) if plan.quick else (_REAL_TRIPS, _REAL_KILLS), {}
    for grid, estimator in rows:
        with _settled(grid, estimator) as mesh:
            time.sleep(_JOINING_SECONDS)
            results[f"{grid}, {estimator}"] = _real_times(*mesh, *counts)
    return results


def at_rest(plan: Plan) -> Results:
    """Side by side, so that the machine is the same for all."""
    grid, seconds = (plan.grid, 1) if plan.quick else ("ieee39", _RESTING_SECONDS)
    rows: dict[str, tuple[str, Path | None]] = {x: (x, None) for x in _ESTIMATORS}
    if plan.against:
        rows |= {f"{x}, {plan.against.name}": (x, plan.against) for x in _ESTIMATORS}
    with ExitStack() as stack:
        meshes = [stack.enter_context(_settled(grid, *each))[0] for each in rows.values()]
        time.sleep(0 if plan.quick else _CALMING_SECONDS)
        before = [each.bytes_sent() for each in meshes]
        cpu = cpu_percent_over([x for each in meshes for x in each.processes], seconds)
        sent = [(each.bytes_sent() - was).mean() for each, was in zip(meshes, before, strict=True)]
    shares = np.reshape(cpu, (len(rows), -1)).mean(axis=1)
    costs = zip(rows, sent, shares, strict=True)
    return {name: {"B/s": size / seconds, "CPU %": share} for name, size, share in costs}
