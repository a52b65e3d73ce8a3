"""One seeded fault schedule, run over real engines and judged."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from launcher.fleet.graph import timing_for
from launcher.sim import meshes, truth
from launcher.sim.audit import Audit
from launcher.sim.faults import Fault, fleet_schedule, random_movement, random_schedule
from launcher.sim.fleet_audit import FleetAudit
from launcher.sim.geometric import geometric
from launcher.sim.meshes import Mesh
from launcher.sim.network import Network
from launcher.sim.wave_audit import WaveAudit
from launcher.sim.world import along_links
from protocol.gossip.timing import late_after
from protocol.metric import r_cf
from protocol.settings import Settings, traits_of

_SMALL = ("ring", "star", "complete", "geometric")
TOPOLOGIES = (*_SMALL, "ieee118", "ieee300")
# A seed picks its place in this cycle. The grids are rarer because they cost 10 to 50 times more.
_CYCLE = (*_SMALL * 11, *["ieee118"] * 5, "ieee300")
# The default, one that runs out in mid-round, and none. Seven, so that each meets every topology.
_SPEED_BUDGETS = (*[Settings(1).speed_budget] * 5, 30, 0)
_DRIFT = 100e-6
_CHECK_EVERY = 5
_MOVING_FOR = 1.6
# The tally gives a hundred results while gossip gives one, so its faults come closer together.
_WAVE_PACE = 0.1
# A fleet's alarm, as a share of its R_CF at rest.
_THRESHOLD = 0.8


@dataclass(frozen=True)
class TrialResult:
    seed: int
    topology: str
    over_k: bool  # a census with more nodes than places
    faults: tuple[Fault, ...]
    results: int
    false_settles: tuple[str, ...]
    recovered: bool
    outdated: tuple[str, ...] = ()  # results that were shown as healthy when they were not
    healthy_ticks: int = 0  # summed over the nodes
    # These are of a fleet's schedule.
    outside_range: tuple[str, ...] = ()
    unalarmed: tuple[str, ...] = ()
    danger_ticks: int = 0

    @property
    def passed(self) -> bool:
        return self.recovered and not self.problems

    @property
    def problems(self) -> tuple[str, ...]:
        return *self.false_settles, *self.outdated, *self.outside_range, *self.unalarmed


def run_trial(
    seed: int, estimator: str = "sums", topology: str | None = None, rest: int = 1
) -> TrialResult:
    rng = np.random.default_rng(seed)
    mesh = _mesh(topology or _CYCLE[seed % len(_CYCLE)], rng)
    network = _network(mesh, seed, estimator, rest, rng)
    gossips = traits_of(network.settings).gossips
    audit, pace = (Audit(network), 1.0) if gossips else (WaveAudit(network), _WAVE_PACE)
    faults = random_schedule(network, rng, pace)
    # Long enough for a result that is stuck to become late while the grid still moves.
    late_ticks = late_after(network.settings) / network.settings.tick
    until = max(faults[-1].at, pace * _MOVING_FOR * late_ticks)
    faults += random_movement(network, until, np.random.default_rng([seed, 4]), pace)
    faults.sort(key=lambda fault: fault.at)
    for host in network.hosts:
        host.clock_rate = 1 + rng.uniform(-_DRIFT, _DRIFT)
        if rng.random() < 2 / len(network.hosts):
            host.reading_delay = pace * rng.uniform(0, 2 * network.settings.settle)
    recovered = _recovers(network, faults, rng)
    over_k = estimator == "census" and len(mesh.graph) > network.settings.samples
    return TrialResult(
        seed,
        mesh.name,
        over_k,
        tuple(faults),
        audit.results,
        tuple(audit.false_settles),
        recovered,
        tuple(audit.outdated),
        audit.healthy_ticks,
    )


def run_fleet_trial(seed: int, topology: str | None = None, rest: int = 1) -> TrialResult:
    """The tally with far ends, under bad meters, twins and dying gateways."""
    rng = np.random.default_rng([seed, 6])
    mesh = _mesh(topology or _CYCLE[seed % len(_CYCLE)], rng)
    if mesh.stations is None:
        mesh = meshes.of_stations(mesh.name, mesh.graph, along_links(mesh.graph, rng))
    if rng.random() < 0.7:
        mesh = meshes.braced(mesh)
    network = mesh.fleet(seed, estimator="tally", rest=rest)
    audit = FleetAudit(network, _THRESHOLD * (r_cf(mesh.contributions) or 0))
    faults = fleet_schedule(network, rng)
    for host in network.hosts:
        host.clock_rate = 1 + rng.uniform(-_DRIFT, _DRIFT)
    recovered = _recovers(network, faults, rng)
    return TrialResult(
        seed,
        mesh.name,
        over_k=False,
        faults=tuple(faults),
        results=0,
        false_settles=(),
        recovered=recovered,
        healthy_ticks=audit.healthy_ticks,
        outside_range=tuple(audit.outside_range),
        unalarmed=tuple(audit.unalarmed),
        danger_ticks=audit.danger_ticks,
    )


def _recovers(network: Network, faults: list[Fault], rng: np.random.Generator) -> bool:
    network.start_all()
    for fault in faults:
        network.at(fault.at, partial(fault.apply, network, rng))
    network.run(max(fault.over_at for fault in faults))
    # Time for dead values to expire, and then for a new round to get in the way.
    for _ in range(4 * network.settings.ttl // _CHECK_EVERY):
        network.run(_CHECK_EVERY)
        if truth.is_settled(network) and truth.is_right(network):
            return True
    return False


def _mesh(name: str, rng: np.random.Generator) -> Mesh:
    size = int(rng.integers(6, 17))
    match name:
        case "ring" | "star" | "complete":
            graph = getattr(meshes, name)(size)
        case "geometric":
            graph = geometric(size + 12, int(rng.integers(4, 8)), rng).graph()
        case _:
            return meshes.from_case(name)
    return meshes.with_random_load(name, graph, rng)


def _network(mesh: Mesh, seed: int, estimator: str, rest: int, rng: np.random.Generator) -> Network:
    # Without new rounds to sweep up, retraction and the TTL have to do all the healing.
    round_ticks = rng.choice([1e6, 2 * timing_for(mesh.graph.diameter)["ttl"]])
    # Sums of this size take two datagrams, so that slices get lost. A census is tried with room
    # for every node, and with room for about half of them.
    size = len(mesh.graph)
    samples = int(rng.choice([16, 48] if estimator == "sums" else [2 * size, size // 2]))
    settings = {"samples": samples, "round": float(round_ticks), "rest": rest}
    settings["speed_budget"] = _SPEED_BUDGETS[seed % len(_SPEED_BUDGETS)]
    return mesh.metered_network(seed, estimator=estimator, **settings)
