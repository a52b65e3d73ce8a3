"""What far ends make of meters: how soon a wrong one is named, and how rarely a sound one is."""

from functools import partial

import numpy as np

from launcher.bench.base import Figures, Plan, Results, distribution
from launcher.bench.tally import seconds_until, tally_fleet
from launcher.console.parallel import each_outcome
from launcher.sim import meshes, truth
from launcher.sim.fleet_audit import Alarms
from launcher.sim.meshes import Mesh
from launcher.sim.network import Network
from launcher.sim.world import FLAWS, Flaw
from protocol.health import is_healthy

_HOUR, _TRIPS = 3600, 6
_LONGEST_LAG = 5
_WRONG_METERS = 8
# The threshold lies this far under the lowest true R_CF, so that any alarm is a false one.
_HEADROOM = 0.95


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
