"""Checks each result of the tally against the readings of the nodes that it counts.

The audit follows the echoes to find those nodes, and adds up their readings itself.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from launcher.fleet.graph import Graph
from launcher.sim.network import Host, Network
from protocol.events import Event, NeighbourChanged, Settled
from protocol.health import is_healthy
from protocol.link.frames import NONCE_BYTES
from protocol.link.freshness import run_of
from protocol.metric import Contribution, r_cf, total_mw
from protocol.result.estimate import Estimate
from protocol.tally.messages import WaveId
from protocol.tally.results import LATE_TICKS
from protocol.tally.tally import Tally
from protocol.tally.wave import Wave

_EXACT = 1e-9
# Clocks drift, so ages are compared to this many ticks.
_DRIFT = 0.05


@dataclass(frozen=True)
class _Entry:
    """One run of one node in one wave."""

    node: int
    wave: Wave
    at: float
    reading: Contribution | None
    read_at: float


class WaveAudit:
    def __init__(self, network: Network) -> None:
        self.results = self.healthy_ticks = 0
        self.false_settles: list[str] = []
        self.outdated: list[str] = []
        self._network = network
        self._entries: defaultdict[WaveId, dict[int, _Entry]] = defaultdict(dict)
        self._starters: dict[WaveId, _Entry] = {}
        self._latest: dict[int, Wave] = {}
        self._read_at: dict[int, float] = {}
        self._verdicts: dict[WaveId, tuple[Estimate, float]] = {}  # with its oldest reading
        self._shown_from: dict[int, float] = {}
        # Since when the first node has had answers from the second, in its present run.
        self._heard_since: dict[tuple[int, int], float] = {}
        network.on_send, network.on_event = self._note_send, self._note_event
        network.on_offer, network.on_fault = self._note_offer, self.note_faults
        network.at(math.floor(network.now) + 0.5, self._check_ages)

    @property
    def waves_published(self) -> int:
        return len(self._verdicts)

    def latest_starter(self) -> int:
        return self._starters[max(self._starters)].node

    def oldest_snapshot(self) -> float:
        """Ticks since the earliest wave began whose result a running node still shows."""
        shown = {_tally(host).published_wave for host in self._network.hosts if host.running}
        began = (self._starters[wave].at for wave in shown if wave in self._starters)
        return self._network.now - min(began, default=self._network.now)

    def note_faults(self) -> None:
        """When a node joins, its operator raises expected_nodes everywhere."""
        network = self._network
        if network.settings.expected_nodes < len(network.hosts):
            network.settings = replace(network.settings, expected_nodes=len(network.hosts))
            for host in network.hosts:
                if host.engine:
                    host.engine.settings = network.settings

    def _note_offer(self, host: Host) -> None:
        self._read_at[host.index] = self._network.now

    def _note_send(self, sender: int, receiver: int, data: bytes) -> None:
        self._note_wave(self._network.hosts[sender], run_of(int.from_bytes(data[1:][:NONCE_BYTES])))

    def _note_wave(self, host: Host, run: int) -> None:
        wave, now = _tally(host).wave, self._network.now
        if self._latest.get(host.index) is not wave:
            self._latest[host.index] = wave
            entry = _Entry(host.index, wave, now, host.offered, self._read_at.get(host.index, now))
            if wave.parent:
                self._entries[wave.id][run] = entry
            else:
                self._starters[wave.id] = entry

    def _note_event(self, host: Host, event: Event) -> None:
        if isinstance(event, NeighbourChanged):
            since = self._network.now if event.answering else math.inf
            self._heard_since[host.index, event.address[1]] = since
        elif isinstance(event, Settled) and event is _tally(host).result:
            self.results += 1
            if flaw := self._flaw(host, event):
                self.false_settles.append(self._network.finding(host, flaw))

    def _flaw(self, host: Host, result: Settled) -> str | None:
        network, wave_id = self._network, _tally(host).published_wave
        if wave_id not in self._verdicts:
            if wave_id not in self._starters:  # a node on its own has sent nothing
                self._note_wave(host, 0)
            counted = list(self._counted(self._starters[wave_id]))
            oldest = min((each.read_at for each in counted), default=network.now)
            self._verdicts[wave_id] = result.estimate, oldest
            estimate, starter = result.estimate, self._starters[wave_id]
            if flaw := self._wrong_sum(estimate, counted) or self._gap(estimate, counted, starter):
                return flaw
        estimate, oldest = self._verdicts[wave_id]
        self._shown_from[host.index] = oldest
        if replace(result.estimate, torn=False) != replace(estimate, torn=False):
            return "it is not what the starter found"
        claimed = (network.clock(host) - (result.readings_from or 0)) / network.settings.tick
        if network.now - oldest > claimed + _DRIFT:
            return f"a reading is older than the {claimed:.2f} ticks claimed"
        return None

    def _counted(self, entry: _Entry) -> Iterator[_Entry]:
        children = [self._entries[entry.wave.id][run] for run in entry.wave.children]
        if entry.wave.totals.nodes > sum(child.wave.totals.nodes for child in children):
            yield entry
        for child in children:
            yield from self._counted(child)

    def _wrong_sum(self, found: Estimate, counted: list[_Entry]) -> str | None:
        readings = [each.reading for each in counted if each.reading]
        if len({each.node for each in counted}) < len(counted):
            return "a node is counted twice"
        if not (
            found.nodes == len(readings) == len(counted)
            and math.isclose(found.total_mw, total_mw(readings), rel_tol=_EXACT)
            and math.isclose(found.r_cf or 0, r_cf(readings) or 0, rel_tol=_EXACT, abs_tol=1e-12)
        ):
            return "it is not the sum of one reading from each node that it counts"
        return None

    def _gap(self, found: Estimate, counted: list[_Entry], starter: _Entry) -> str | None:
        network, hosts = self._network, self._network.hosts
        absent = set(range(len(hosts))) - {each.node for each in counted}
        if absent and not found.is_partial(network.settings.expected_nodes):
            return f"it is not partial, and lacks node {min(absent)}"
        if not absent or found.torn:
            return None

        def was_heard(a: int, b: int) -> bool:
            since = self._heard_since.get((a, b), math.inf)
            return hosts[a].running and hosts[a].started_at < since < starter.at

        sound = [(a, b) for a, b in network.graph.links() if was_heard(a, b) and was_heard(b, a)]
        in_reach = Graph.from_links(len(hosts), sound).hops_from(starter.node)
        entries = [starter, *self._entries[starter.wave.id].values()]
        # One that has a wave's number but no share in it would have made the wave torn.
        unread = {each.node for each in entries if each.wave.totals.unread}
        if lost := (absent & in_reach.keys()) - unread:
            return f"it may raise the alarm, though node {min(lost)} was in reach and is lost"
        return None

    def _check_ages(self) -> None:
        network = self._network
        network.at(network.now + 1, self._check_ages)
        for host in network.hosts:
            if host.engine and host.running and is_healthy(host.engine):
                self.healthy_ticks += 1
                # A reading may have waited for a poll, or through a short pause.
                if (age := network.now - self._shown_from[host.index]) > 4 * LATE_TICKS:
                    flaw = f"healthy, on a reading that is {age:.0f} ticks old"
                    self.outdated.append(network.finding(host, flaw))


def _tally(host: Host) -> Tally:
    assert host.engine and isinstance(host.engine.method, Tally)
    return host.engine.method
