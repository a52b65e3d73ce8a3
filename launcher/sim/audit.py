"""Checks each result at the moment it is published, against all that was ever offered.

A result is false unless it is the exact minimum over one whole offer per node, taking in every
node that has been within reach for a while and was running before the round. "A while" allows
for news that is still on its way, which no protocol can know of.
"""

import math
from collections import defaultdict

from launcher.fleet.graph import Graph
from launcher.sim.contents import Offer, content_of, offer_in
from launcher.sim.network import Host, Network
from launcher.sim.staleness import Basis, StalenessAudit
from launcher.sim.truth import working_links
from protocol.engine import Engine
from protocol.events import Event, RoundStarted, Settled

# A node that starts fewer ticks than this before a round may sit it out.
_JOINING_TICKS = 20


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
        steady = [
            link for link, since in self._working_since.items() if since <= now - self._news_time
        ]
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
        return bool(round_number) and is_late and all(each.orphaned for each in offers)
