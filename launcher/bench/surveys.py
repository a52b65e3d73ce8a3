"""A survey's speed and cost, on the virtual network with hops of 5 to 15 ms."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from launcher.bench.base import Figures, Plan, Results, distribution
from launcher.bench.simulated import bytes_sent, removable_node
from launcher.bench.tally import seconds_until, snapshot_ages, tally_fleet
from launcher.sim.meshes import Mesh, from_case
from launcher.sim.network import Network
from launcher.sim.wave_audit import WaveAudit
from protocol.health import is_healthy
from protocol.survey.surveyor import Survey

_STEP = 0.01  # ticks
_TRIALS, _LARGE_NODES = 10, 1000
_SECONDS, _EVERY = 60, 2
_THIN_BYTES_PER_SECOND = 32_000


def start_survey(network: Network, root: int) -> None:
    host = network.hosts[root]
    assert host.engine and host.engine.surveyor
    host.engine.surveyor.latest = None
    host.engine.surveyor.request(network.clock(host))
    network.flush(root)


def await_survey(network: Network, root: int) -> Survey:
    engine = network.hosts[root].engine
    assert engine and engine.surveyor
    while engine.surveyor.latest is None:
        network.run(_STEP)
    return engine.surveyor.latest


def survey_from(network: Network, root: int) -> tuple[Survey, float]:
    """With the ticks that it took."""
    began = network.now
    start_survey(network, root)
    return await_survey(network, root), network.now - began


def _running(mesh: Mesh, seed: int) -> tuple[Network, WaveAudit]:
    network = tally_fleet(mesh, seed, paired=False)
    audit = WaveAudit(network)
    network.start_all()
    seconds_until(network, lambda: all(map(is_healthy, network.engines())), looks=1)
    return network, audit


def _timed(task: tuple[str, float, bool], quick: bool) -> Figures:
    case, loss, crash = task
    mesh, seconds, missing, sent = from_case(case), [], 0, []
    for seed in range(1 if quick or len(mesh.graph) > _LARGE_NODES else _TRIALS):
        network, rng = _running(mesh, seed)[0], np.random.default_rng(seed)
        network.links.loss = loss
        network.run(1 + rng.random())
        victim = removable_node(mesh, set(), rng) if crash else None
        root = int(rng.choice([x for x in range(len(mesh.graph)) if x != victim]))
        began, before = network.now, bytes_sent(network)
        start_survey(network, root)
        if victim is not None:
            network.at(began + rng.uniform(0, 0.2), partial(network.crash, victim))
        survey = await_survey(network, root)
        assert mesh.stations
        alive = {name for at, name in enumerate(mesh.stations.names) if at != victim}
        missing += len(alive - survey.unread.keys())
        seconds.append(network.now - began)
        sent.append((bytes_sent(network) - before).mean())
    return {
        **distribution("median s", seconds),
        "live nodes missed": missing,
        "B/node meanwhile": float(np.median(sent)),
    }


def speed(plan: Plan) -> Results:
    tasks = {
        "no loss": (plan.grid, 0.0, False),
        "30% loss": (plan.grid, 0.3, False),
        "a crash": (plan.grid, 0.0, True),
        "both": (plan.grid, 0.3, True),
        **{Path(case).stem: (case, 0.0, False) for case in plan.grids[-1:]},
    }
    return plan.each(partial(_timed, quick=plan.quick), tasks, "surveys")


def _beside_tally(task: tuple[float, bool], plan: Plan) -> Figures:
    (bandwidth, with_surveys), seconds = task, 2 * _EVERY if plan.quick else _SECONDS
    network, audit = _running(from_case(plan.grid), 0)
    network.links.bandwidth = bandwidth
    network.run(5)
    for at in range(0, seconds * with_surveys, _EVERY):  # at every phase of the tick
        network.at(network.now + at * 1.013, partial(start_survey, network, 0))
    before, ages = bytes_sent(network), snapshot_ages(network, audit, seconds)
    sent = (bytes_sent(network) - before) / seconds
    return {
        "oldest snapshot, 95th percentile s": float(np.quantile(ages, 0.95)),
        "worst": max(ages),
        "B/s, mean": sent.mean(),
        "busiest": sent.max(),
    }


def beside_tally(plan: Plan) -> Results:
    tasks = {
        "the tally alone": (math.inf, False),
        f"a survey every {_EVERY} s": (math.inf, True),
        "256 kbit/s, alone": (_THIN_BYTES_PER_SECOND, False),
        "256 kbit/s, with surveys": (_THIN_BYTES_PER_SECOND, True),
    }
    return plan.each(partial(_beside_tally, plan=plan), tasks, "surveys")
