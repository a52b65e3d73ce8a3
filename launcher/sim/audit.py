"""Gossip's two invariants, checked against all that was ever offered.

A result is false unless it is the exact minimum over one whole offer per node, taking in every
node that has been within reach for a while and was running before the round. "A while" allows
for news that is still on its way, which no protocol can know of.

A healthy result is outdated unless, at some time within the bound, each reading behind it was
within the deadband of what its node measured, and each node that it lacks was out of reach.
"""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass

from launcher.fleet.graph import Graph
from launcher.sim.network import Host, Network
from launcher.sim.truth import Content, Offer, content_of, offer_in, working_links
from node.sources.base.points import SourcePolicy
from protocol.engine import Engine
from protocol.events import Event, RoundStarted, Settled
from protocol.gossip.timing import late_after
from protocol.health import is_healthy
from protocol.metric import Contribution

_NO_READING = -1e9  # as P and R_n P: within the deadband of itself alone
_DOWN = -1
# A node that starts fewer ticks than this before a round may sit it out.
_JOINING_TICKS = 20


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
        readings = [_pair(network.reading(x)) if x.running else (math.nan,) * 2 for x in hosts]
        groups = [group if is_up else _DOWN for group, is_up in zip(self._groups, up, strict=True)]
        return _Tick(readings, groups)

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
        share, least = self._policy.deadband, self._policy.deadband_mw
        pairs = zip(_pair(offer.contribution), measured, strict=True)
        return all(abs(new - old) <= max(share * old, least) for old, new in pairs)

    def _in_reach_for(self, node: int, viewer: Host) -> float:
        for ago, tick in enumerate(reversed(self._ticks)):
            groups = tick.groups
            if max(node, viewer.index) >= len(groups):
                return ago
            if groups[node] == _DOWN or groups[node] != groups[viewer.index]:
                return ago
        return len(self._ticks)


class Audit:
    def __init__(self, network: Network) -> None:
        """Attach before any node starts. Call `note_faults` after any fault that is no Fault."""
        self.results = 0
        self.false_settles: list[str] = []
        self.staleness = StalenessAudit(network)
        self._network = network
        self._news_time = network.settings.ttl / 2
        self._offers: defaultdict[int, list[Offer]] = defaultdict(list)
        self._engines: dict[int, Engine | None] = {}
        self._round_began: dict[int, float] = {}
        self._working_since = dict.fromkeys(network.graph.links(), -math.inf)
        self._bases: dict[tuple[int, bytes], Basis] = {}
        self._checked: set[tuple[int, bytes, int, int]] = set()
        network.on_offer, network.on_event = self._note_offer, self._note_event
        network.on_fault = self.note_faults

    @property
    def outdated(self) -> list[str]:
        return self.staleness.outdated

    @property
    def healthy_ticks(self) -> int:
        return self.staleness.healthy_ticks

    def note_faults(self) -> None:
        network = self._network
        replaced = set()
        for host in network.hosts:
            if self._engines.setdefault(host.index, host.engine) is not host.engine:
                replaced.add(host.index)
                self._end_offer(host, orphaned=True)
            self._engines[host.index] = host.engine
        self._working_since = {
            link: network.now
            if replaced.intersection(link)
            else self._working_since.get(link, network.now)
            for link in working_links(network)
        }
        self.staleness.note_faults()

    def _end_offer(self, host: Host, orphaned: bool = False) -> None:
        for offer in self._offers[host.index][-1:]:
            if offer.until == math.inf:
                offer.until, offer.orphaned = self._network.now, orphaned

    def _note_offer(self, host: Host) -> None:
        assert host.engine
        offers, samples = self._offers[host.index], content_of(host.engine.estimator).own()
        if samples is None or (offers and offers[-1].samples is samples):
            return  # the engine has not taken it
        self._end_offer(host)
        offers.append(Offer(host.engine.firefly.round, samples, host.offered, self._network.now))
        self.staleness.note_offer(host.index, offers)

    def _note_event(self, host: Host, event: Event) -> None:
        if isinstance(event, RoundStarted):
            self._round_began.setdefault(event.round, self._network.now)
            self._end_offer(host, orphaned=host.started_at == self._network.now)
        elif isinstance(event, Settled) and host.engine:
            self.results += 1
            basis = self._basis(host.engine)
            self.staleness.note_result(host, basis)
            if flaw := self._flaw(host, host.engine) or self._age_flaw(host, event, basis):
                self.false_settles.append(self._network.finding(host, flaw))

    def _basis(self, engine: Engine) -> Basis:
        key = round_number, _ = engine.firefly.round, engine.estimator.digest()
        basis = self._bases.get(key)
        if basis is None or not self.staleness.is_shown(basis):
            content = content_of(engine.estimator)
            found = {
                node: offer_in(content, [each for each in offers if each.round == round_number])
                for node, offers in self._offers.items()
            }
            held = {node: offer for node, offer in found.items() if offer}
            basis = self._bases[key] = Basis(round_number, content, held)
        return basis

    def _age_flaw(self, host: Host, result: Settled, basis: Basis) -> str | None:
        network = self._network
        claimed = (network.clock(host) - (result.readings_from or 0)) / network.settings.tick
        for node, offer in basis.offers.items():
            if network.now - offer.at > claimed and basis.content.taken_from(offer.samples).any():
                return f"the reading of node {node} is older than the {claimed:.0f} ticks claimed"
        return None

    def _flaw(self, host: Host, engine: Engine) -> str | None:
        network, round_number = self._network, engine.firefly.round
        now = network.now
        long_ago = now - self._news_time
        steady = [link for link, since in self._working_since.items() if since <= long_ago]
        graph = Graph.from_links(len(network.hosts), steady)
        # A node without a steady link may have just restarted, and is bound only by its own offer.
        in_reach = graph.hops_from(host.index) if graph.neighbours[host.index] else {}
        content = content_of(engine.estimator)
        own = content.own()
        if engine.awaiting_reading or own is None or not content.covers(own):
            return "its own offer is missing"
        case = (round_number, engine.estimator.digest(), min(in_reach, default=-1), int(now))
        if case in self._checked:
            return None
        self._checked.add(case)
        unexplained = content.filled()
        for node in range(len(network.hosts)):
            offers = [each for each in self._offers[node] if each.round == round_number]
            current = [each for each in offers if self._may_stand(each, node in in_reach)]
            if offer := offer_in(content, current):
                unexplained &= ~content.taken_from(offer.samples)
            elif node in in_reach and not self._may_sit_out(node, offers, round_number):
                return f"node {node} is missing, in part or out of date"
        if unexplained.any():
            return "it holds a part of an offer, an old one, or two from one node"
        return None

    def _may_stand(self, offer: Offer, in_reach: bool) -> bool:
        # What a node offered before it died or went out of reach is kept for up to a TTL.
        kept_for = 0 if in_reach and not offer.orphaned else self._network.settings.ttl
        return offer.until >= self._network.now - self._news_time - kept_for

    def _may_sit_out(self, node: int, offers: list[Offer], round_number: int) -> bool:
        started_at = self._network.hosts[node].started_at
        is_late = started_at > self._round_began[round_number] - _JOINING_TICKS
        # After all have restarted, a round's number comes again.
        return bool(round_number) and is_late and all(each.at <= started_at for each in offers)
