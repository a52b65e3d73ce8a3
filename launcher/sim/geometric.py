"""Random geometric graphs: points in a unit square, linked when within a radius.

Links are not stored, since 100,000 nodes at 20 hops have some 75 million of them.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from launcher.fleet.graph import Graph
from node.errors import UserError

_PLACEMENTS = 200
_RADIUS_STEPS = 12


class Geometric:
    def __init__(self, points: NDArray[np.float64], radius: float) -> None:
        self.radius = radius
        self._columns = int(1 / radius) + 3  # with an empty border all round
        column, row = (points / radius).astype(np.intp).T + 1
        cells = row * self._columns + column
        order = np.argsort(cells)
        self.points, self._cells = points[order], cells[order]

    def __len__(self) -> int:
        return len(self.points)

    def graph(self) -> Graph:
        return Graph.from_links(len(self), KDTree(self.points).query_pairs(self.radius))

    def diameter(self) -> float:
        """The longest path found from the corners and back; infinite if disconnected."""
        longest = 0
        for diagonal in (self.points.sum(axis=1), self.points[:, 0] - self.points[:, 1]):
            start = int(diagonal.argmin())
            for _ in range(2):
                hops = self._hops_from(start)
                if hops.min() < 0:
                    return math.inf
                start, longest = int(hops.argmax()), max(longest, int(hops.max()))
        return longest

    def partners(self, rng: np.random.Generator) -> NDArray[np.intp]:
        """A uniformly random neighbour of each node, by rejection from the nine cells round it."""
        first_in = np.searchsorted(self._cells, np.arange(self._columns**2 + 1))
        middles = self._cells[:, None] + self._columns * np.array([-1, 0, 1])
        stops = first_in[middles + 2]
        totals = np.cumsum(stops - first_in[middles - 1], axis=1)
        chosen = np.empty(len(self), np.intp)
        todo = np.arange(len(self))
        while len(todo):
            rank = rng.integers(totals[todo, 2])
            row = (rank[:, None] >= totals[todo]).sum(axis=1)
            tried = stops[todo, row] - (totals[todo, row] - rank)
            gap = np.hypot(*(self.points[tried] - self.points[todo]).T)
            chosen[todo] = tried
            todo = todo[(gap > self.radius) | (tried == todo)]
        return chosen

    def _hops_from(self, start: int) -> NDArray[np.intp]:
        hops = np.full(len(self), -1, np.intp)
        frontier, distance = np.array([start]), 0
        while len(frontier):
            hops[frontier] = distance
            nearby = np.zeros(self._columns**2, bool)
            for row in (-self._columns, 0, self._columns):
                for column in (-1, 0, 1):
                    nearby[self._cells[frontier] + row + column] = True
            unseen = ((hops < 0) & nearby[self._cells]).nonzero()[0]
            tree = KDTree(self.points[frontier])
            gaps, _ = tree.query(self.points[unseen], distance_upper_bound=self.radius)
            frontier, distance = unseen[np.isfinite(gaps)], distance + 1
        return hops


def geometric(size: int, diameter: int, rng: np.random.Generator) -> Geometric:
    """A connected graph of the wanted diameter, found by varying the radius as the paper does."""
    for _ in range(_PLACEMENTS if diameter < size else 0):
        points = rng.random((size, 2))
        radius = math.sqrt(2) / (diameter - 0.5)  # right for a dense graph
        too_small, too_large = radius / 2, radius * 2
        for _ in range(_RADIUS_STEPS):
            graph = Geometric(points, radius)
            found = graph.diameter()
            if found == diameter:
                return graph
            too_small, too_large = (radius, too_large) if found > diameter else (too_small, radius)
            radius = (too_small + too_large) / 2
    raise UserError(
        f"found no connected graph of {size} nodes that is {diameter} hops across; "
        "ask for more nodes or fewer hops"
    )
