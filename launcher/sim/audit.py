"""Checks each result at the moment it is published, against all that was ever offered.

A result is false unless it is the exact minimum over one whole offer per node, taking in every
node that has been within reach for a while. "A while" allows for news that is still on its way,
which no protocol can know of.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from launcher.graph import Graph
from launcher.sim.contents import content_of
from launcher.sim.network import Host, Network
from launcher.sim.truth import working_links
from protocol.engine import Engine
from protocol.events import Event, RoundStarted, Settled


@dataclass
class _Offer:
    round: int
    samples: Any
    until: float = math.inf


class Audit:
    def __init__(self, network: Network) -> None:
        """Attach before any node starts, and call `note_faults` after each fault."""
        self.results = 0
        self.false_settles: list[str] = []
        self._network = network
        self._news_time = network.settings.ttl / 2
        self._offers: defaultdict[int, list[_Offer]] = defaultdict(list)
        self._engines: dict[int, Engine | None] = {}
        self._working_since = dict.fromkeys(network.graph.links(), -math.inf)
        self._checked: set[tuple[int, bytes, int, int]] = set()
        network.on_offer, network.on_event = self._note_offer, self._note_event

    def note_faults(self) -> None:
        network = self._network
        replaced = set()
        for host in network.hosts:
            if self._engines.setdefault(host.index, host.engine) is not host.engine:
                replaced.add(host.index)
                self._end_offer(host)
            self._engines[host.index] = host.engine
        self._working_since = {
            link: network.now
            if replaced.intersection(link)
            else self._working_since.get(link, network.now)
            for link in working_links(network)
        }

    def _end_offer(self, host: Host) -> None:
        for offer in self._offers[host.index][-1:]:
            offer.until = min(offer.until, self._network.now)

    def _note_offer(self, host: Host) -> None:
        assert host.engine
        self._end_offer(host)
        samples = content_of(host.engine.estimator).own()
        self._offers[host.index].append(_Offer(host.engine.firefly.round, samples))

    def _note_event(self, host: Host, event: Event) -> None:
        if isinstance(event, RoundStarted):
            self._end_offer(host)
        elif isinstance(event, Settled) and host.engine:
            self.results += 1
            # A new round in the same instant has already wiped the state that was published.
            if event.round == host.engine.firefly.round and (flaw := self._flaw(host, host.engine)):
                self.false_settles.append(
                    f"node {host.index} at tick {self._network.now:.0f}: {flaw}"
                )

    def _flaw(self, host: Host, engine: Engine) -> str | None:
        now, round_number = self._network.now, engine.firefly.round
        steady = [
            link for link, since in self._working_since.items() if since <= now - self._news_time
        ]
        graph = Graph.from_links(len(self._network.hosts), steady)
        # A node without a steady link may have just restarted, and is bound only by its own offer.
        in_reach = graph.hops_from(host.index) if graph.neighbours[host.index] else {}
        content = content_of(engine.estimator)
        if engine.awaiting_reading or not content.covers(content.own()):
            return "its own offer is missing"
        case = (round_number, engine.estimator.digest(), min(in_reach, default=-1), int(now))
        if case in self._checked:
            return None
        self._checked.add(case)
        unexplained = content.filled()
        for node in range(len(self._network.hosts)):
            # What a node offered before it went out of reach is kept for up to a TTL.
            leeway = self._news_time + (0 if node in in_reach else self._network.settings.ttl)
            parts = [
                content.taken_from(offer.samples)
                for offer in self._offers[node]
                if offer.round == round_number
                and offer.until >= now - leeway
                and content.covers(offer.samples)
            ]
            if parts:
                unexplained &= ~max(parts, key=np.count_nonzero)
            elif node in in_reach:
                return f"node {node} is missing, in part or out of date"
        if unexplained.any():
            return "it holds a part of an offer, an old one, or two from one node"
        return None
