"""Real engines joined by an in-memory network on a virtual clock."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from launcher.fleet.graph import Graph
from launcher.sim.world import Meters, SimulatedGrid
from node.readings.sampling_policy import SamplingPolicy
from node.sources.base.points import SourcePolicy
from protocol.engine import Engine
from protocol.events import Address, Event, RoundStarted
from protocol.link.ends import StationReading
from protocol.link.sealing import KEY_BYTES
from protocol.metric import Contribution, Line
from protocol.settings import Settings, traits_of

UDP_IPV4_HEADER_BYTES = 28
# What a paused process finds in its socket when it wakes.
_RECEIVE_BUFFER_DATAGRAMS = 100


@dataclass
class Links:
    """How the network treats each datagram. Times are in ticks."""

    loss: float = 0.0
    duplication: float = 0.0
    delay: float = 0.01
    jitter: float = 0.0  # extra delay, drawn for each datagram, so it also reorders
    cut: set[tuple[int, int]] = field(default_factory=set)  # (sender, receiver)
    bandwidth: float = math.inf  # of each node's one uplink, in bytes; datagrams queue for it


@dataclass
class Host:
    index: int
    contribution: Contribution | None
    clock_rate: float = 1.0
    reading_delay: float = 0.0  # ticks that a reading takes at the start of a round
    engine: Engine | None = None
    backlog: list[tuple[bytes, Address]] | None = None  # a list while paused
    sent_bytes: int = 0
    sent_datagrams: int = 0
    started_at: float = 0.0
    sampling: SamplingPolicy | None = None
    reads: int = 0  # tells the latest planned read from those that it has replaced
    offered: Contribution | None = None
    wakes_at: float = math.inf
    twin_of: int | None = None
    uplink_free_at: float = 0.0

    @property
    def station(self) -> int:
        return self.index if self.twin_of is None else self.twin_of

    @property
    def running(self) -> bool:
        return self.engine is not None and self.backlog is None


def address_of(index: int) -> Address:
    return ("sim", index)


class Network:
    def __init__(
        self,
        graph: Graph,
        contributions: Sequence[Contribution | None],
        settings: Settings,
        seed: int,
    ) -> None:
        self.graph = graph
        self.settings = settings
        self.links = Links()
        self.hosts = [Host(index, each) for index, each in enumerate(contributions)]
        self.now = 0.0  # in ticks
        self.on_event: Callable[[Host, Event], None] = lambda host, event: None
        self.on_offer: Callable[[Host], None] = lambda host: None
        self.on_send: Callable[[int, int, bytes], None] = lambda sender, receiver, data: None
        self.on_fault: Callable[[], None] = lambda: None
        # With a world, nodes poll their meters through the daemon's sampling policy.
        self.world: SimulatedGrid | None = None
        # With a world that has stations, these stand between its lines and the nodes.
        self.meters: Meters | None = None
        self.policy = SourcePolicy()
        self._seeds = np.random.SeedSequence(seed)
        self._dice = random.Random(seed)
        self.keys = [self._dice.randbytes(KEY_BYTES)]
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def engines(self) -> list[Engine]:
        return [host.engine for host in self.hosts if host.engine and host.running]

    def clock(self, host: Host) -> float:
        return self.now * self.settings.tick * host.clock_rate

    def finding(self, host: Host, flaw: str) -> str:
        """An audit's, with its place and time."""
        return f"node {host.index} at tick {self.now:.0f}: {flaw}"

    def reading(self, host: Host) -> Contribution | None:
        """What the node's meters show now."""
        if self.world is None or (lines := self._lines(host, self.world)) is None:
            return host.contribution
        return self.settings.contribution(lines)

    def at(self, tick: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (tick, next(self._order), action))

    def run(self, ticks: float) -> None:
        end, agenda = self.now + ticks, self._agenda
        while agenda and agenda[0][0] <= end:
            self.now, _, action = heapq.heappop(agenda)
            action()
        self.now = end

    def run_until(self, condition: Callable[[], bool], limit: int) -> int | None:
        """The ticks that it took, or None if the limit came first."""
        for ticks in range(1, limit + 1):
            self.run(1)
            if condition():
                return ticks
        return None

    def start_all(self) -> None:
        for host in self.hosts:
            self.start(host.index)

    def start(self, index: int, phase: float = 0.0) -> None:
        """Start a node, or restart it without warning."""
        host = self.hosts[index]
        rng = np.random.default_rng(self._seeds.spawn(1)[0])
        host.engine = Engine(self.settings, self.keys, rng, self.clock(host), phase)
        host.backlog, host.started_at = None, self.now
        host.sampling = SamplingPolicy(self.policy, self.settings)
        host.engine.set_neighbours(map(address_of, self.graph.neighbours[index]))
        self._introduce(host, host.engine)
        host.wakes_at = self.now
        self._wake(host, host.engine)

    def join(self, contribution: Contribution, knows: Sequence[int]) -> None:
        """Add a node that no running node has in its config."""
        self._add(Host(len(self.hosts), contribution), knows)

    def clone(self, original: int) -> None:
        """Add a second gateway to a station, with a copy of its config."""
        host = self.hosts[original]
        twin = Host(len(self.hosts), host.contribution, twin_of=host.station)
        self._add(twin, self.graph.neighbours[original])

    def _add(self, host: Host, knows: Sequence[int]) -> None:
        self.hosts.append(host)
        self.graph = self.graph.with_links([(other, host.index) for other in knows], new_nodes=1)
        self.start(host.index)

    def crash(self, index: int) -> None:
        self.hosts[index].engine = self.hosts[index].backlog = None

    def leave(self, index: int) -> None:
        host = self.hosts[index]
        if host.engine and host.running:
            host.engine.leave(self.clock(host))
            self._flush(host, host.engine)
        self.crash(index)

    def pause(self, index: int) -> None:
        if self.hosts[index].running:
            self.hosts[index].backlog = []

    def resume(self, index: int) -> None:
        host = self.hosts[index]
        backlog, host.backlog = host.backlog, None
        for data, sender in backlog or []:
            self.deliver(index, data, sender)

    def change(self, index: int, contribution: Contribution | None) -> None:
        host = self.hosts[index]
        host.contribution = contribution
        if host.engine:
            self._read(host, host.engine)

    def read_now(self, index: int) -> None:
        """As a source does that is told of changes."""
        if engine := self.hosts[index].engine:
            self._read(self.hosts[index], engine)

    def flush(self, index: int) -> None:
        """After a call on the node's engine."""
        if engine := self.hosts[index].engine:
            self._flush(self.hosts[index], engine)

    def partition(self, side: set[int]) -> None:
        for a, b in self.graph.links():
            if (a in side) != (b in side):
                self.links.cut |= {(a, b), (b, a)}

    def deliver(self, index: int, data: bytes, sender: Address) -> None:
        host = self.hosts[index]
        if host.backlog is not None:
            if len(host.backlog) < _RECEIVE_BUFFER_DATAGRAMS:
                host.backlog.append((data, sender))
        elif host.engine:
            now = self.clock(host)
            if now >= host.engine.get_timer():  # so that events are seen beside their state
                host.engine.handle_timer(now)
                self._flush(host, host.engine)
            host.engine.receive_datagram(data, sender, now)
            self._flush(host, host.engine)

    def _introduce(self, host: Host, engine: Engine) -> None:
        name, meters = f"bus{host.station + 1}", self.meters
        if meters and host.station < len(meters.stations.names) and host.sampling:
            name = meters.stations.names[host.station]
            far_ends = meters.stations.far_ends[host.station] if meters.paired else ()
            engine.identify(name, far_ends, *meters.stations.passive[host.station :][:1])
            engine.ends.follow(self.policy.max_age_in(self.settings), host.sampling.poll)
        elif meters or traits_of(self.settings).carries_lines:
            engine.identify(name)
        else:
            return
        engine.disclose(name)  # so that traffic includes the names
        engine.share_flows(name)

    def _wake(self, host: Host, engine: Engine) -> None:
        if host.engine is not engine or host.wakes_at != self.now:
            return
        host.wakes_at = math.inf
        if host.running:
            engine.handle_timer(self.clock(host))
            self._flush(host, engine)
        else:
            self._plan_wake(host, engine, self.now + 1)

    def _plan_wake(self, host: Host, engine: Engine, due: float) -> None:
        if due < host.wakes_at:
            host.wakes_at = due
            self.at(due, partial(self._wake, host, engine))

    def _lines(self, host: Host, world: SimulatedGrid) -> Sequence[Line] | None:
        world.advance_to(self.now)
        if host.contribution is None:
            return None
        return world.metered_lines(host.station, host.contribution)

    def _plan_read(self, host: Host, engine: Engine, ticks: float) -> None:
        host.reads += 1
        self.at(self.now + ticks, partial(self._read_if_latest, host, engine, host.reads))

    def _read_if_latest(self, host: Host, engine: Engine, number: int) -> None:
        if host.engine is engine and host.reads == number:
            self._read(host, engine)

    def _read(self, host: Host, engine: Engine) -> None:
        if not host.running:
            self._plan_read(host, engine, 1)
        elif self.world and host.sampling:
            self._plan_read(host, engine, host.sampling.poll / self.settings.tick)
            lines, now = self._lines(host, self.world), self.clock(host)
            taken_at: float | None = now
            if self.meters and host.station < len(self.meters.stations.names):
                view = self._through_meters(host, engine, lines, self.meters)
                lines, taken_at = (view.lines, view.taken_at) if view else (None, now)
            if host.sampling.take(lines, engine.firefly.round, now):
                self._offer(host, engine, host.sampling.offered, taken_at)
        else:
            host.reads += 1
            self._offer(host, engine, host.contribution)

    def _through_meters(
        self, host: Host, engine: Engine, lines: Sequence[Line] | None, meters: Meters
    ) -> StationReading | None:
        read, now = meters.read(host.station, lines or ()), self.clock(host)
        whole = lines is not None and len(read) == len(lines)
        if not (whole or meters.paired):  # without far ends, a reading is whole or it is none
            read = []
        engine.ends.measure(read, {line.id: now for line in read}, whole, now)
        return engine.ends.view(now)

    def _offer(
        self,
        host: Host,
        engine: Engine,
        contribution: Contribution | None,
        taken_at: float | None = None,
    ) -> None:
        host.offered = contribution
        engine.offer(contribution, taken_at)
        self.on_offer(host)
        if not traits_of(self.settings).gossips or self.settings.speed_budget:  # it may be news
            self._plan_wake(host, engine, self.now)

    def _flush(self, host: Host, engine: Engine) -> None:
        while event := engine.next_event():
            self.on_event(host, event)
            if isinstance(event, RoundStarted):
                self._plan_read(host, engine, host.reading_delay)
        links, dice, sender = self.links, self._dice.random, address_of(host.index)
        for data, (_, receiver) in engine.datagrams_to_send():
            host.sent_bytes += len(data)
            host.sent_datagrams += 1
            self.on_send(host.index, receiver, data)
            busy = (len(data) + UDP_IPV4_HEADER_BYTES) / links.bandwidth
            host.uplink_free_at = max(host.uplink_free_at, self.now) + busy
            if dice() < links.loss or (host.index, receiver) in links.cut:
                continue
            for _ in range(2 if dice() < links.duplication else 1):
                arrival = host.uplink_free_at + links.delay + links.jitter * dice()
                self.at(arrival, partial(self.deliver, receiver, data, sender))
        # The nudge keeps rounding from waking the engine just before its time.
        due = engine.get_timer() / (self.settings.tick * host.clock_rate) + 1e-6
        self._plan_wake(host, engine, max(due, self.now))
