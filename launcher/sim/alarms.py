"""The alarm of each node of a simulated mesh, by the rules that the daemon runs."""

from launcher.sim.network import Host, Network
from protocol.alarm import Alarm
from protocol.engine import Engine
from protocol.events import Event, NeighbourChanged, Settled
from protocol.watch import Watch


class Alarms:
    def __init__(
        self, network: Network, threshold: float | None, stress_threshold: float | None = None
    ) -> None:
        self.told: list[tuple[int, float, bool]] = []  # the node, the tick, and whether raised
        self._network = network
        self._levels = threshold, stress_threshold
        self._watches: dict[int, tuple[Engine, Watch]] = {}
        earlier = network.on_event

        def on_event(host: Host, event: Event) -> None:
            earlier(host, event)
            if isinstance(event, Settled | NeighbourChanged):
                self._review(host)

        network.on_event = on_event
        network.at(network.now, self._tick)

    def of(self, host: Host) -> Watch:
        """A restarted node takes its alarm over, as a daemon does from its file."""
        assert host.engine
        engine, watch = self._watches.get(host.index, (None, None))
        if watch is None or engine is not host.engine:
            raised = bool(watch and watch.alarm.raised)
            watch = Watch(host.engine, Alarm(self._levels[0], 0.05, raised, self._levels[1]))
            self._watches[host.index] = host.engine, watch
        return watch

    def raised(self) -> dict[int, bool]:
        """By running node."""
        return {x.index: self.of(x).alarm.raised for x in self._network.hosts if x.running}

    def _review(self, host: Host) -> None:
        watch = self.of(host)
        if watch.review(self._network.clock(host)):
            self.told.append((host.index, self._network.now, watch.alarm.raised))

    def _tick(self) -> None:
        self._network.at(self._network.now + 1, self._tick)
        for host in self._network.hosts:
            if host.running:
                self._review(host)
