"""The two ways to simulate a mesh, behind one interface."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from typing import Protocol

import numpy as np

from launcher.fleet.graph import Graph
from launcher.sim import truth
from launcher.sim.batch import Batch, PartnerChoice
from launcher.sim.faults import Fault
from launcher.sim.meshes import random_contribution, with_stations
from launcher.sim.network import Network
from launcher.sim.world import SimulatedGrid, Stations
from node.errors import UserError
from protocol.engine import State
from protocol.gossip.estimators.sums import VectorLayout
from protocol.health import is_healthy
from protocol.metric import Contribution, r_cf
from protocol.settings import Settings

# Raw estimates are read at this many nodes, evenly spread.
_PROBED_NODES = 32
# At about 25 bytes a slot, this keeps a run under 4 GB.
_MAX_BATCH_SLOTS = 120_000_000
_BATCH_FAULTS = ("crash", "change", "loss")


@dataclass(frozen=True)
class Shown:
    """The worst that any node shows at one moment. Ages are in ticks, and None with no result."""

    result_age: float | None
    reading_age: float | None
    healthy: float  # the share of the nodes


def shown(network: Network, ignoring: Collection[int] = ()) -> Shown:
    result_ages, reading_ages, healthy = [], [], []
    for host in network.hosts:
        if host.engine and host.running and host.index not in ignoring:
            healthy.append(is_healthy(host.engine))
            if (result := host.engine.result) and result.readings_from is not None:
                result_ages.append((network.clock(host) - result.at) / network.settings.tick)
                seconds = network.clock(host) - result.readings_from
                reading_ages.append((seconds) / network.settings.tick)
    return Shown(
        max(result_ages, default=None),
        max(reading_ages, default=None),
        sum(healthy) / (len(healthy) or 1),
    )


@dataclass(frozen=True)
class TickState:
    running: int
    right: bool
    agreeing: float  # the share of running nodes that hold the commonest, or the right, state
    settled: float | None  # the share that is settled; None where that is not simulated
    all_settled: bool | None
    exact: float | None
    published: float | None
    raw: tuple[float, float, float] | None  # lowest, median, highest
    # The worst over the nodes, in ticks, and the share that is healthy.
    result_age: float | None = None
    reading_age: float | None = None
    healthy: float | None = None


class Runner(Protocol):
    def apply(self, fault: Fault) -> None: ...

    def step(self) -> TickState: ...


def _range(estimates: Sequence[float | None]) -> tuple[float, float, float] | None:
    known = sorted(each for each in estimates if each is not None)
    return (known[0], known[len(known) // 2], known[-1]) if known else None


class EngineRunner:
    def __init__(
        self,
        graph: Graph,
        load: Sequence[Contribution],
        settings: Settings,
        seed: int,
        case: str | None = None,
        stations: Stations | None = None,
    ) -> None:
        self._network = Network(graph, load, settings, seed)
        self._network.world = SimulatedGrid(load, settings, case, seed)
        if stations:
            with_stations(self._network, stations, seed)
        self._looping: set[int] = set()
        self._rng = np.random.default_rng([seed, 2])
        self._network.start_all()

    def apply(self, fault: Fault) -> None:
        if fault.kind == "crash_loop":
            self._looping.update(fault.nodes)
        fault.apply(self._network, self._rng)

    def step(self) -> TickState:
        network = self._network
        network.run(1)
        engines = network.engines()
        states = Counter(engine.method.digest() for engine in engines)
        published = _range([engine.result.estimate.r_cf for engine in engines if engine.result])
        probed = engines[:: len(engines) // _PROBED_NODES + 1]
        return TickState(
            running=len(engines),
            right=truth.is_right(network),
            agreeing=max(states.values(), default=0) / (len(engines) or 1),
            settled=sum(engine.state == State.SETTLED for engine in engines) / (len(engines) or 1),
            all_settled=truth.is_settled(network),
            exact=truth.exact_r_cf(network),
            published=published[1] if published else None,
            raw=_range([engine.method.live_r_cf() for engine in probed]),
            **asdict(shown(network, ignoring=self._looping)),
        )


class BatchRunner:
    def __init__(
        self, contacts: PartnerChoice, load: Sequence[Contribution], settings: Settings, seed: int
    ) -> None:
        self._layout = VectorLayout(settings.samples)
        if settings.estimator != "sums":
            raise UserError("the batched path has only the sums; add --engine")
        if len(load) * self._layout.size > _MAX_BATCH_SLOTS:
            raise UserError(
                f"{len(load)} nodes at samples = {settings.samples} need over 4 GB; "
                "try --set samples=64"
            )
        self._rng = np.random.default_rng([seed, 2])
        self._load = list(load)
        own = np.array([self._layout.draw(each, self._rng) for each in load])
        self._batch = Batch(contacts, own, settings.ttl, self._rng)
        self._exact = r_cf(load)

    @staticmethod
    def check(faults: Sequence[Fault]) -> None:
        for fault in faults:
            if fault.kind not in _BATCH_FAULTS:
                raise UserError(
                    f"the batched path has only {', '.join(_BATCH_FAULTS)}; "
                    f"for {fault.kind}, add --engine"
                )

    def apply(self, fault: Fault) -> None:
        batch = self._batch
        if fault.kind == "loss":
            batch.loss = fault.level
        elif fault.kind == "crash":
            batch.crash(np.array(fault.nodes))
            if not batch.alive.any():
                raise UserError(f"the crash at tick {fault.at:g} leaves no node running")
        else:
            own = batch.slots.own.copy()
            for node in fault.nodes:
                self._load[node] = random_contribution(self._rng)
                own[node] = self._layout.draw(self._load[node], self._rng, replacing=own[node])
            batch.change(own)
        self._exact = r_cf(self._load[node] for node in batch.alive.nonzero()[0])

    def step(self) -> TickState:
        batch = self._batch
        batch.step()
        running, share = batch.alive.nonzero()[0], batch.share_right()
        probed = batch.slots.values[running[:: len(running) // _PROBED_NODES + 1]]
        raw = _range([self._layout.estimate(vector).r_cf for vector in probed])
        return TickState(len(running), share == 1, share, None, None, self._exact, None, raw)
