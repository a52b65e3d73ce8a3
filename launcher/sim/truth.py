"""What a simulated mesh ought to hold, worked out by someone who can see every node."""

from collections.abc import Iterable

import numpy as np

from launcher.graph import Graph
from launcher.sim.network import Network
from protocol.engine import Engine, State
from protocol.estimators.sums import Sums


def live_graph(network: Network) -> Graph:
    """The links that work both ways between running nodes. Others carry nothing fresh."""
    cut, hosts = network.links.cut, network.hosts
    links = [
        (a, b)
        for a, b in network.graph.links()
        if hosts[a].running and hosts[b].running and (a, b) not in cut and (b, a) not in cut
    ]
    return Graph.from_links(len(hosts), links)


def groups(network: Network) -> list[list[Engine]]:
    """The running engines that can reach each other, group by group."""
    parts = ([network.hosts[i] for i in part] for part in live_graph(network).components())
    found = ([host.engine for host in part if host.engine and host.running] for part in parts)
    return [group for group in found if group]


def is_right(network: Network) -> bool:
    """Every node holds exactly the minimum of the samples of the live nodes that it can reach."""
    return all(_group_is_right(group) for group in groups(network))


def is_settled(network: Network) -> bool:
    """Every node has published what it holds, or says that it is isolated."""
    return all(
        engine.state == State.ISOLATED
        if len(group) == 1 and network.settings.expected_nodes > 1
        else engine.state == State.SETTLED
        for group in groups(network)
        for engine in group
    )


def _group_is_right(group: list[Engine]) -> bool:
    if len({(engine.firefly.round, engine.estimator.digest()) for engine in group}) > 1:
        return False
    if any(engine.awaiting_reading for engine in group):
        return False
    held = list(_sums(group))
    return bool((held[0].slots.values == np.min([each.slots.own for each in held], axis=0)).all())


def _sums(group: list[Engine]) -> Iterable[Sums]:
    return (each.estimator for each in group if isinstance(each.estimator, Sums))
