"""What every node publishes while the grid moves, on the virtual network."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from launcher.bench.base import Figures, Plan, Results
from launcher.bench.simulated import bytes_sent
from launcher.sim.faults import Fault
from launcher.sim.meshes import from_case
from launcher.sim.network import Host, Network
from launcher.sim.runners import shown
from protocol.events import Event, Settled
from protocol.settings import traits_of

_ESTIMATORS = ("sums", "census", "tally")
_LOSSES = (0.0, 0.3)
_TICKS, _STREAM_TICKS = 400, 65
_LIMIT = 1000
MOVEMENTS = {
    "loads wander by 2%": Fault(0, "wander", level=0.02),
    "loads wander by 5%": Fault(0, "wander", level=0.05),
    "ten trips, 40 ticks apart": Fault(0, "cascade", ticks=40, count=10),
    "a restart every 7 ticks": Fault(0, "crash_loop", ticks=7, count=None),
    "a restart every 60 ticks": Fault(0, "crash_loop", ticks=60, count=None),
}


def all_have_published(network: Network) -> bool:
    return all(engine.result for engine in network.engines())


def watch_movement(network: Network, movement: Fault, ticks: int) -> Figures:
    """Sets a started mesh moving as soon as it has a result. A restarting node is not judged."""
    network.run_until(partial(all_have_published, network), _LIMIT)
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


def measure(plan: Plan) -> Results:
    losses = _LOSSES[:1] if plan.quick else _LOSSES
    tasks = itertools.product(_ESTIMATORS, losses, MOVEMENTS)
    named = {"{}, {:.0%} loss, {}".format(*task): task for task in tasks}
    return plan.each(partial(_moving_trial, plan=plan), named, "moving")
