"""Nodes whose loss would split a mesh, and links that remove them."""

from collections import Counter

from launcher.fleet.graph import Graph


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
            graph = Graph.from_links(len(graph), graph.links() + links)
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
