"""Nodes whose loss would split a mesh, and links that remove them."""

from collections import Counter
from dataclasses import replace

from launcher.console import terminal
from launcher.fleet.graph import Graph
from launcher.fleet.topology import Topology


def cut_vertices(graph: Graph) -> list[int]:
    return sorted(node for part in graph.components() for node in _cuts(_blocks(graph, part[0])))


def bracing_links(graph: Graph) -> list[tuple[int, int]]:
    """Each joins two dead ends on opposite sides of the mesh, so that one link serves both."""
    added: list[tuple[int, int]] = []
    for part in graph.components():
        while cuts := _cuts(blocks := _blocks(graph, part[0])):
            ends = [min(block - cuts) for block in blocks if len(block & cuts) == 1]
            links = list(zip(ends[: len(ends) // 2], ends[len(ends) // 2 :], strict=False))
            added += links
            graph = graph.with_links(links)
    return added


def _cuts(blocks: list[set[int]]) -> set[int]:
    return {node for node, count in Counter(n for b in blocks for n in b).items() if count > 1}


def _blocks(graph: Graph, root: int) -> list[set[int]]:
    """The parts that no one node's loss splits, in the order of a walk (Hopcroft and Tarjan)."""
    depth, lowest = {root: 0}, {root: 0}
    path = [(root, iter(graph.neighbours[root]))]
    unplaced: list[int] = []
    blocks: list[set[int]] = []
    while path:
        node, others = path[-1]
        other = next(others, None)
        if other is None:
            path.pop()
            if path:
                parent = path[-1][0]
                lowest[parent] = min(lowest[parent], lowest[node])
                if lowest[node] >= depth[parent]:
                    blocks.append({parent})
                    while node not in blocks[-1]:
                        blocks[-1].add(unplaced.pop())
        elif other in depth:
            lowest[node] = min(lowest[node], depth[other])
        else:
            depth[other] = lowest[other] = len(path)
            unplaced.append(other)
            path.append((other, iter(graph.neighbours[other])))
    return blocks


def braced(topology: Topology) -> Topology:
    """Its timing stays as it was, which is what the mesh needs once an added link fails."""
    return replace(topology, graph=topology.graph.with_links(bracing_links(topology.graph)))


def report_cuts(given: Topology, were_mended: bool) -> None:
    names, links = given.names, bracing_links(given.graph)
    if links and were_mended:
        pairs = terminal.listed([f"{names[a]} to {names[b]}" for a, b in links])
        terminal.note(f"added {len(links)} link(s), which your network must carry: {pairs}")
    elif links:
        terminal.warn(
            "losing any one of these nodes would split the mesh: "
            f"{terminal.listed([names[node] for node in cut_vertices(given.graph)])}; "
            f"--add-links mends that with {len(links)} more link(s)"
        )
