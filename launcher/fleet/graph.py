"""Who gossips with whom, and the timing that suits it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from protocol.gossip.settle import HOP_CREDIT
from protocol.settings import MAX_TTL

# Up to this size the diameter is exact; above it, sweeps from far nodes come within a few hops.
_EXACT_DIAMETER_NODES = 500
_SWEEPS = 6


@dataclass(frozen=True)
class Graph:
    neighbours: tuple[tuple[int, ...], ...]

    @classmethod
    def from_links(cls, size: int, links: Iterable[tuple[int, int]]) -> "Graph":
        neighbours: list[set[int]] = [set() for _ in range(size)]
        for a, b in links:
            neighbours[a].add(b)
            neighbours[b].add(a)
        return cls(tuple(tuple(sorted(each)) for each in neighbours))

    def __len__(self) -> int:
        return len(self.neighbours)

    def links(self) -> list[tuple[int, int]]:
        return [(a, b) for a, others in enumerate(self.neighbours) for b in others if a < b]

    def with_links(self, more: Iterable[tuple[int, int]], new_nodes: int = 0) -> "Graph":
        return Graph.from_links(len(self) + new_nodes, [*self.links(), *more])

    def hops_from(self, start: int) -> dict[int, int]:
        """The distance to each node that can be reached, nearest first."""
        hops = {start: 0}
        queue = [start]
        for node in queue:
            for other in self.neighbours[node]:
                if other not in hops:
                    hops[other] = hops[node] + 1
                    queue.append(other)
        return hops

    def components(self) -> list[list[int]]:
        """Largest first."""
        seen: set[int] = set()
        found = []
        for node in range(len(self)):
            if node not in seen:
                found.append(list(self.hops_from(node)))
                seen.update(found[-1])
        return sorted(found, key=len, reverse=True)

    @cached_property
    def diameter(self) -> int:
        """Of the widest component."""
        if len(self) <= _EXACT_DIAMETER_NODES:
            return max(max(self.hops_from(node).values()) for node in range(len(self)))
        widest = 0
        for component in self.components():
            farthest = component[-1]
            for _ in range(_SWEEPS):
                farthest, hops = self.hops_from(farthest).popitem()
                widest = max(widest, hops)
        return widest


def timing_for(diameter: int) -> dict[str, int]:
    """A settle window whose proof spans the mesh, and a TTL that crosses it at 30% loss."""
    return {"settle": HOP_CREDIT * (diameter + 2), "ttl": min(60 + 10 * diameter, MAX_TTL)}
