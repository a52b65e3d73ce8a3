"""What a simulated mesh ought to hold, worked out by someone who can see every node."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from launcher.fleet.graph import Graph
from launcher.sim.network import Host, Network
from protocol.engine import Engine, State
from protocol.gossip.estimators.base import Estimator
from protocol.gossip.estimators.census import Census
from protocol.gossip.estimators.entries import Entry, Rank, by_draw, by_power, counting_size
from protocol.gossip.estimators.slots import EMPTY, Floats
from protocol.gossip.estimators.sums import Sums
from protocol.gossip.gossip import Gossip
from protocol.metric import Contribution, Line, r_cf
from protocol.settings import traits_of

Mask = NDArray[np.bool_]


class Content(Protocol):
    """A copy of an estimator's state, to compare with offers without using its merge rules."""

    def own(self) -> Any:
        """What this node offers, or None if it adds nothing."""

    def filled(self) -> Mask:
        """The positions that hold something."""

    def taken_from(self, offer: Any) -> Mask:
        """The positions that hold a part of this offer."""

    def covers(self, offer: Any) -> bool:
        """True if merging the offer in would add nothing."""


class _SumsContent:
    def __init__(self, sums: Sums) -> None:
        self._own, self._values = sums.slots.own, sums.slots.values.copy()

    def own(self) -> Floats | None:
        return self._own if (self._own != EMPTY).any() else None

    def filled(self) -> Mask:
        return np.asarray(self._values != EMPTY)

    def taken_from(self, offer: Floats) -> Mask:
        return np.asarray((self._values == offer) & (offer != EMPTY))

    def covers(self, offer: Floats) -> bool:
        return bool((self._values <= offer).all())


class _CensusContent:
    def __init__(self, census: Census) -> None:
        self._own, self._held, self._k = census.own, census.held(), census.k

    def own(self) -> Entry | None:
        return self._own

    def filled(self) -> Mask:
        return np.ones(len(self._held), bool)

    def taken_from(self, offer: Entry) -> Mask:
        taken = np.zeros(len(self._held), bool)
        if offer in self._positions:
            taken[self._positions[offer]] = True
        return taken

    def covers(self, offer: Entry) -> bool:
        if offer in self._positions:
            return True
        if offer.p_mw < 0:
            return any(each.p_mw < 0 and by_draw(each) < by_draw(offer) for each in self._held)
        powers, draws = self._rankings
        outranked = bisect_left(powers, by_power(offer)) > self._k
        return outranked and bisect_left(draws, by_draw(offer)) > counting_size(self._k)

    @cached_property
    def _positions(self) -> dict[Entry, int]:
        return {entry: position for position, entry in enumerate(self._held)}

    @cached_property
    def _rankings(self) -> tuple[list[Rank], list[Rank]]:
        readings = [each for each in self._held if each.p_mw >= 0]
        return sorted(map(by_power, readings)), sorted(map(by_draw, readings))


def content_of(estimator: Estimator[Any, Any]) -> Content:
    if isinstance(estimator, Census):
        return _CensusContent(estimator)
    assert isinstance(estimator, Sums)
    return _SumsContent(estimator)


@dataclass
class Offer:
    round: int
    samples: Any
    contribution: Contribution | None
    at: float
    until: float = math.inf
    orphaned: bool = False  # it ended because its daemon did


def offer_in(content: Content, candidates: list[Offer]) -> Offer | None:
    """The one that a state holds whole. Where samples that lost leave a choice, the latest."""
    covered = [offer for offer in reversed(candidates) if content.covers(offer.samples)]
    if len(covered) < 2:
        return covered[0] if covered else None
    return max(covered, key=lambda offer: np.count_nonzero(content.taken_from(offer.samples)))


def working_links(network: Network) -> list[tuple[int, int]]:
    """The links that work both ways between running nodes. Others carry nothing fresh."""
    cut, hosts = network.links.cut, network.hosts
    return [
        (a, b)
        for a, b in network.graph.links()
        if hosts[a].running and hosts[b].running and (a, b) not in cut and (b, a) not in cut
    ]


def groups(network: Network) -> Iterable[list[Engine]]:
    """The running engines that can reach each other, group by group."""
    for hosts in host_groups(network):
        yield [host.engine for host in hosts if host.engine]


def host_groups(network: Network) -> Iterable[list[Host]]:
    for part in Graph.from_links(len(network.hosts), working_links(network)).components():
        if group := [network.hosts[index] for index in part if network.hosts[index].running]:
            yield group


def true_lines(network: Network) -> list[Sequence[Line]]:
    """Of each station, whether or not its gateway runs."""
    world = network.world
    assert world
    world.advance_to(network.now)
    originals = [host for host in network.hosts if host.twin_of is None]
    return [world.true_lines(x.index, x.contribution or world.at_rest(x.index)) for x in originals]


def whole_r_cf(network: Network) -> float:
    return r_cf(map(network.settings.contribution, true_lines(network))) or 0


def exact_r_cf(network: Network) -> float | None:
    """Over the stations that running nodes meter or stand in for, without their meters' noise."""
    world, settings = network.world, network.settings
    running = [host for host in network.hosts if host.running]
    loads = {host.station: host.contribution for host in running if host.contribution}
    if world is None:
        return r_cf(loads.values())
    world.advance_to(network.now)
    if network.meters:
        borrowing = {host.station for host in running if host.offered} - loads.keys()
        for station in (*borrowing, *_stood_in(network, running)):
            loads[station] = network.hosts[station].contribution or world.at_rest(station)
    return r_cf(settings.contribution(world.true_lines(*each)) for each in loads.items())


def is_right(network: Network) -> bool:
    """Every node holds exactly what the live nodes that it can reach have offered."""
    if not traits_of(network.settings).gossips:
        return all(_shows_the_latest(network, group) for group in host_groups(network))
    return all(_group_is_right(group) for group in groups(network))


def is_settled(network: Network) -> bool:
    """Every node has published what it holds, or says that it is isolated."""
    for group in groups(network):
        if len(group) == 1 and network.settings.expected_nodes > 1:
            if group[0].state != State.ISOLATED:
                return False
        elif not all(
            each.state == State.SETTLED and not each.method.awaiting_round for each in group
        ):
            return False
    return True


def _group_is_right(group: list[Engine]) -> bool:
    if len(group) == 1 and cast(Gossip, group[0].method).rounds.onlooker:
        return group[0].state == State.ISOLATED  # it may add nothing, and publishes nothing
    if len({(engine.firefly.round, engine.estimator.digest()) for engine in group}) > 1:
        return False
    if any(engine.awaiting_reading for engine in group):
        return False
    if len(group) > 1 and any(engine.method.awaiting_round for engine in group):
        return False
    content = content_of(group[0].estimator)
    unexplained = content.filled()
    for engine in (each for each in group if not each.twins.spare):
        own = content_of(engine.estimator).own()
        if own is None or not content.covers(own):
            return False
        unexplained &= ~content.taken_from(own)
    return not unexplained.any()


def _in_charge(group: list[Host]) -> dict[int, Engine]:
    return {x.station: x.engine for x in group if x.engine and not x.engine.twins.spare}


def _stood_in(network: Network, group: list[Host]) -> dict[int, list[Line]]:
    """The stations outside the group whose every line is metered within it, with those lines."""
    meters, engines = network.meters, _in_charge(group)
    if not (meters and meters.paired and traits_of(network.settings).carries_lines):
        return {}
    found = {}
    for station, across in enumerate(meters.stations.across):
        if station in engines or not 0 < len(across) == len(meters.stations.lines[station]):
            continue
        lines = []
        for far, line_id in across.values():
            ends = engines[far].ends if far in engines else None
            own = ends.own(line_id, network.clock(network.hosts[far])) if ends else None
            if ends and own and not ends.pairs[line_id].disputed:
                bus = ends.pairs[line_id].far_end.their_bus
                lines.append(Line(line_id, -own.line.flow_mw, own.line.limit_mw, bus))
        if len(lines) == len(across):
            found[station] = lines
    return found


def _shows_the_latest(network: Network, group: list[Host]) -> bool:
    in_charge = _in_charge(group)
    offers = [x.offered for x in group if x.offered and x.engine is in_charge.get(x.station)]
    offers += map(network.settings.contribution, _stood_in(network, group).values())
    exact = r_cf(offers) or 0
    for host in group:
        if not (host.engine and host.engine.result):
            return len(group) == 1  # one that has never met another has nothing to show
        found = host.engine.result.estimate
        is_exact = math.isclose(found.r_cf or 0, exact, rel_tol=1e-9, abs_tol=1e-11)
        if found.nodes != len(offers) or not is_exact:
            return False
    return True
