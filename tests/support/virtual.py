"""Short cuts for tests on the virtual network."""

import numpy as np

from launcher.fleet.graph import Graph
from launcher.sim import meshes, truth
from protocol.metric import Contribution


def path(size):
    return Graph.from_links(size, ((i, i + 1) for i in range(size - 1)))


def loaded(graph):
    """A mesh in which every node carries a like share, so each one matters to the result."""
    rng = np.random.default_rng(len(graph))
    load = (Contribution(rng.uniform(50, 150), rng.uniform(0.5, 1)) for _ in range(len(graph)))
    return meshes.Mesh("test", graph, tuple(load))


def settle(network, limit=400):
    done = network.run_until(lambda: truth.is_right(network) and truth.is_settled(network), limit)
    assert done, f"not right and settled within {limit} ticks"
    return done


def settled_network(graph, seed=1, **settings):
    network = loaded(graph).network(seed, **({"samples": 100, "round": 1e6} | settings))
    network.start_all()
    settle(network)
    return network


def record(network, kind):
    """A list that collects (node, tick, event) for each later event of one kind."""
    seen, earlier = [], network.on_event

    def on_event(host, event):
        earlier(host, event)
        if isinstance(event, kind):
            seen.append((host.index, network.now, event))

    network.on_event = on_event
    return seen
