"""Graphs with a contribution at each node, to simulate."""

import itertools
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from launcher.central import case_or_topology, is_topology, read_lines, with_lower_limits
from launcher.fleet.cuts import bracing_links
from launcher.fleet.graph import Graph, timing_for
from launcher.fleet.topology import Topology
from launcher.sim.network import Network
from launcher.sim.world import Meters, SimulatedGrid, Stations
from protocol.metric import Contribution, contribution_of
from protocol.settings import Settings


@dataclass(frozen=True)
class Mesh:
    name: str
    graph: Graph
    contributions: tuple[Contribution, ...]
    case: str | None = None  # whose power flow gives the contributions
    stations: Stations | None = None

    def network(self, seed: int, **settings: Any) -> Network:
        """A virtual network of this mesh, its nodes not yet started."""
        chosen = {"expected_nodes": len(self.graph), **timing_for(self.graph.diameter), **settings}
        return Network(self.graph, self.contributions, Settings(**chosen), seed)

    def metered_network(self, seed: int, **settings: Any) -> Network:
        """The same, with nodes that poll a grid which faults can set moving."""
        network = self.network(seed, **settings)
        network.world = SimulatedGrid(self.contributions, network.settings, self.case, seed)
        return network

    def fleet(self, seed: int, paired: bool = True, **settings: Any) -> Network:
        """The same, with each station's real lines, and meters on them that can go wrong."""
        assert self.stations
        network = self.metered_network(seed, **settings)
        with_stations(network, self.stations, seed, paired)
        return network


def with_stations(network: Network, stations: Stations, seed: int, paired: bool = True) -> None:
    assert network.world
    network.world.stations, network.meters = stations, Meters(stations, seed, paired)


def of_stations(name: str, graph: Graph, stations: Stations, case: str | None = None) -> Mesh:
    return Mesh(name, graph, tuple(map(contribution_of, stations.lines)), case, stations)


def stations_in(topology: Topology) -> Stations:
    far_ends = [node.pairings() for node in topology.nodes]
    lines = with_lower_limits(topology, read_lines(topology))
    passive = list(map(topology.passive_buses, range(len(lines))))
    return Stations(topology.names, lines, far_ends, passive)


def braced(mesh: Mesh) -> Mesh:
    """With the links that `--add-links` adds."""
    return replace(mesh, graph=mesh.graph.with_links(bracing_links(mesh.graph)))


def random_contribution(rng: np.random.Generator) -> Contribution:
    """As on IEEE 118: some nodes send nothing, and many send on one line only."""
    kind = rng.random()
    if kind < 0.15:
        return Contribution()
    return Contribution(float(rng.lognormal(4, 1)), 0.0 if kind < 0.55 else rng.uniform(0.2, 2))


def with_random_load(name: str, graph: Graph, rng: np.random.Generator) -> Mesh:
    return Mesh(name, graph, tuple(random_contribution(rng) for _ in range(len(graph))))


@cache
def from_case(name: str) -> Mesh:
    topology, _ = case_or_topology(name, {})
    case = None if is_topology(name) else name
    stations = stations_in(topology)
    load = map(topology.mesh.settings().contribution, stations.lines)
    return Mesh(name, topology.graph, tuple(load), case, stations)


def ring(size: int) -> Graph:
    return Graph.from_links(size, ((i, (i + 1) % size) for i in range(size)))


def star(size: int) -> Graph:
    return Graph.from_links(size, ((0, i) for i in range(1, size)))


def complete(size: int) -> Graph:
    return Graph.from_links(size, itertools.combinations(range(size), 2))
