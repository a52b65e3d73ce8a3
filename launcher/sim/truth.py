"""What a simulated mesh ought to hold, worked out by someone who can see every node."""

from collections.abc import Iterable

from launcher.graph import Graph
from launcher.sim.contents import content_of
from launcher.sim.network import Network
from protocol.engine import Engine, State
from protocol.metric import contribution_of, r_cf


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
    for part in Graph.from_links(len(network.hosts), working_links(network)).components():
        hosts = (network.hosts[index] for index in part)
        if group := [host.engine for host in hosts if host.engine and host.running]:
            yield group


def exact_r_cf(network: Network) -> float | None:
    """Over the running nodes, without their meters' noise."""
    world, settings = network.world, network.settings
    loads = [(h.index, h.contribution) for h in network.hosts if h.running and h.contribution]
    if world is None:
        return r_cf(load for _, load in loads)
    world.advance_to(network.now)
    return r_cf(
        contribution_of(world.true_lines(node, load), settings.log_base, settings.min_flow_mw)
        for node, load in loads
    )


def is_right(network: Network) -> bool:
    """Every node holds exactly the minimum of the samples of the live nodes that it can reach."""
    return all(_group_is_right(group) for group in groups(network))


def is_settled(network: Network) -> bool:
    """Every node has published what it holds, or says that it is isolated."""
    for group in groups(network):
        if len(group) == 1 and network.settings.expected_nodes > 1:
            if group[0].state != State.ISOLATED:
                return False
        elif not all(each.state == State.SETTLED and not each.awaiting_round for each in group):
            return False
    return True


def _group_is_right(group: list[Engine]) -> bool:
    if len({(engine.firefly.round, engine.estimator.digest()) for engine in group}) > 1:
        return False
    if any(engine.awaiting_reading for engine in group):
        return False
    if len(group) > 1 and any(engine.awaiting_round for engine in group):
        return False
    content = content_of(group[0].estimator)
    unexplained = content.filled()
    for engine in group:
        own = content_of(engine.estimator).own()
        if own is None or not content.covers(own):
            return False
        unexplained &= ~content.taken_from(own)
    return not unexplained.any()
