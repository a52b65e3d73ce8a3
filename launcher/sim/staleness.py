"""The second invariant, checked at every tick while faults go on.

At some time within the bound, each reading behind a healthy node's result must have been
within the deadband of what its running node measured. A node that the result leaves out
must have been down or out of reach at such a time.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from launcher.fleet.graph import Graph
from launcher.sim.contents import Content, Offer, offer_in
from launcher.sim.network import Host, Network
from launcher.sim.truth import working_links
from node.sources.base.policy import SourcePolicy
from protocol.gossip.timing import late_after
from protocol.health import is_healthy
from protocol.metric import Contribution

_NO_READING = -1e9  # as P and R_n P: within the deadband of itself alone
_DOWN = -1


@dataclass(eq=False)
class Basis:
    """A published state, and the offer that it holds from each node."""

    round: int
    content: Content
    offers: dict[int, Offer]


@dataclass(frozen=True)
class _Tick:
    readings: list[tuple[float, float]]  # NaN for a node that is not running
    groups: list[int]  # equal for nodes that can reach each other


def _pair(reading: Contribution | None) -> tuple[float, float]:
    return (_NO_READING, _NO_READING) if reading is None else (reading.p_mw, reading.weighted)


class StalenessAudit:
    def __init__(self, network: Network) -> None:
        self.outdated: list[str] = []
        self.healthy_ticks = 0
        self._network = network
        self._bound = late_after(network.settings) / network.settings.tick
        self._ticks: deque[_Tick] = deque(maxlen=math.ceil(self._bound) + 1)
        self._policy = SourcePolicy()
        self._groups: list[int] | None = None
        self._basis_of: dict[int, Basis] = {}
        # Until when a result is known to pass, which spares checking it at every tick.
        self._passes_until: dict[tuple[Basis, int | None], float] = {}
        self._reported: set[tuple[Basis, int]] = set()
        network.at(math.floor(network.now) + 0.5, self._check)

    def note_faults(self) -> None:
        self._groups = None

    def is_shown(self, basis: Basis) -> bool:
        return basis in self._basis_of.values()

    def note_result(self, host: Host, basis: Basis) -> None:
        self._basis_of[host.index] = basis

    def note_offer(self, node: int, offers: list[Offer]) -> None:
        """An offer whose samples all lose is part of a result without changing it."""
        for basis in set(self._basis_of.values()):
            if basis.round == offers[-1].round:
                held = [basis.offers[node]] if node in basis.offers else []
                if found := offer_in(basis.content, [*held, offers[-1]]):
                    basis.offers[node] = found

    def _check(self) -> None:
        network = self._network
        network.at(network.now + 1, self._check)
        self._ticks.append(self._observe())
        for host in network.hosts:
            if not (host.engine and host.running and is_healthy(host.engine)):
                continue
            self.healthy_ticks += 1
            basis = self._basis_of[host.index]
            if (basis, host.index) not in self._reported and (flaw := self._flaw(host, basis)):
                self._reported.add((basis, host.index))
                self.outdated.append(network.finding(host, flaw))

    def _observe(self) -> _Tick:
        network, hosts = self._network, self._network.hosts
        if self._groups is None:
            self._groups = [0] * len(hosts)
            parts = Graph.from_links(len(hosts), working_links(network)).components()
            for number, part in enumerate(parts):
                for node in part:
                    self._groups[node] = number
        # A restart between two ticks is a moment of being down.
        up = [host.running and host.started_at <= network.now - 1 for host in hosts]
        return _Tick(
            [_pair(network.reading(host)) if host.running else (math.nan,) * 2 for host in hosts],
            [group if is_up else _DOWN for group, is_up in zip(self._groups, up, strict=True)],
        )

    def _flaw(self, host: Host, basis: Basis) -> str | None:
        now = self._network.now
        if now > self._passes_until.get((basis, None), -math.inf):
            node, lag = self._stalest(basis.offers)
            if lag > self._bound:
                if not basis.content.taken_from(basis.offers[node].samples).any():
                    # Nothing of it is in the result, which may as well have left the node out.
                    del basis.offers[node]
                    self._passes_until = {}
                    return self._flaw(host, basis)
                return f"healthy, on a reading of node {node} that has long been out of date"
            self._passes_until[basis, None] = now + self._bound - lag
        if now > self._passes_until.get((basis, host.index), -math.inf):
            absent = set(range(len(self._network.hosts))) - basis.offers.keys()
            lag, node = max(((self._in_reach_for(n, host), n) for n in absent), default=(0, 0))
            if lag > self._bound:
                return f"healthy, without node {node}, which has long been in reach"
            self._passes_until[basis, host.index] = now + self._bound - lag
        return None

    def _stalest(self, offers: Mapping[int, Offer]) -> tuple[int, float]:
        """The node whose reading has been out of its deadband for longest, and the ticks."""
        lags = {node: self._network.now - offer.at for node, offer in offers.items()}
        open_nodes = set(offers)
        for ago, tick in enumerate(reversed(self._ticks)):
            for node in list(open_nodes):
                if ago >= lags[node] or self._is_close(offers[node], tick.readings[node]):
                    lags[node] = min(lags[node], ago)
                    open_nodes.remove(node)
        return max(lags.items(), key=lambda each: each[1])

    def _is_close(self, offer: Offer, measured: tuple[float, float]) -> bool:
        return all(
            abs(new - old) <= max(self._policy.deadband * old, self._policy.deadband_mw)
            for old, new in zip(_pair(offer.contribution), measured, strict=True)
        )

    def _in_reach_for(self, node: int, viewer: Host) -> float:
        for ago, tick in enumerate(reversed(self._ticks)):
            groups = tick.groups
            if max(node, viewer.index) >= len(groups):
                return ago
            if groups[node] == _DOWN or groups[node] != groups[viewer.index]:
                return ago
        return len(self._ticks)
