"""What a simulated mesh ought to hold, worked out by someone who can see every node."""

import math
from collections.abc import Iterable

from launcher.fleet.graph import Graph
from launcher.sim.contents import content_of
from launcher.sim.network import Host, Network
from protocol.engine import Engine, State
from protocol.methods import traits_of
from protocol.metric import r_cf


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
    for hosts in _host_groups(network):
        yield [host.engine for host in hosts if host.engine]


def _host_groups(network: Network) -> Iterable[list[Host]]:
    for part in Graph.from_links(len(network.hosts), working_links(network)).components():
        if group := [network.hosts[index] for index in part if network.hosts[index].running]:
            yield group


def exact_r_cf(network: Network) -> float | None:
    """Over the running nodes, without their meters' noise."""
    world, settings = network.world, network.settings
    loads = [(h.index, h.contribution) for h in network.hosts if h.running and h.contribution]
    if world is None:
        return r_cf(load for _, load in loads)
    world.advance_to(network.now)
    return r_cf(settings.contribution(world.true_lines(node, load)) for node, load in loads)


def is_right(network: Network) -> bool:
    """Every node holds exactly what the live nodes that it can reach have offered."""
    if traits_of(network.settings).streams:
        return all(_shows_the_latest(group) for group in _host_groups(network))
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
    if len({(engine.firefly.round, engine.estimator.digest()) for engine in group}) > 1:
        return False
    if any(engine.awaiting_reading for engine in group):
        return False
    if len(group) > 1 and any(engine.method.awaiting_round for engine in group):
        return False
    content = content_of(group[0].estimator)
    unexplained = content.filled()
    for engine in group:
        own = content_of(engine.estimator).own()
        if own is None or not content.covers(own):
            return False
        unexplained &= ~content.taken_from(own)
    return not unexplained.any()


def _shows_the_latest(group: list[Host]) -> bool:
    offers = [host.offered for host in group if host.offered]
    exact = r_cf(offers) or 0
    for host in group:
        if not (host.engine and host.engine.result):
            return len(group) == 1  # one that has never met another has nothing to show
        found = host.engine.result.estimate
        if found.nodes != len(offers) or not math.isclose(found.r_cf or 0, exact, rel_tol=1e-9):
            return False
    return True
