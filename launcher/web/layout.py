"""Where to draw each node. Cases carry no map, so distances on the page follow hop counts."""

import numpy as np

from launcher.fleet.graph import Graph

_ITERATIONS = 150


def positions(graph: Graph) -> list[list[float]]:
    """Points in the unit square, by stress majorisation from a classical-scaling start."""
    size = len(graph)
    if size < 3:
        return [[0.5, 0.5]] if size == 1 else [[0.2, 0.5], [0.8, 0.5]]
    hops = np.full((size, size), graph.diameter + 1.0)  # separate parts sit apart
    for node in range(size):
        reached = graph.hops_from(node)
        hops[node, list(reached)] = list(reached.values())
    centring = np.eye(size) - 1 / size
    strengths, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = directions[:, [-1, -2]] * np.sqrt(abs(strengths[[-1, -2]]))
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)  # parts twin leaves
    apart = 1 - np.eye(size)
    weights = apart / np.maximum(hops, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ITERATIONS):
        gaps = np.hypot(*(axis[:, None] - axis for axis in points.T))
        pulls = weights * hops / np.maximum(gaps, 1e-9)
        points = inverse @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    points -= points.min(axis=0)
    scaled: list[list[float]] = (points / np.maximum(points.max(axis=0), 1)).round(4).tolist()
    return scaled
