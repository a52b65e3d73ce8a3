"""The lines that are the only way to some buses, and those buses."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import depth_first_order

from launcher.grid.case import Indices, Mask, Matrix


class Bridges:
    """As seen from `root`. In a depth-first search, what a bridge cuts off is one run of buses."""

    def __init__(self, ends: Indices, closed: Mask, size: int, root: int) -> None:
        a, b = ends.T
        links = csr_matrix((np.ones(closed.sum()), (a[closed], b[closed])), (size, size))
        self._order, parent = depth_first_order(links, root, directed=False)
        self._place = place = np.full(size, -1)
        place[self._order] = np.arange(len(self._order))
        near, far = np.where(place[a] < place[b], [a, b], [b, a])
        in_tree = (closed & (parent[far] == near)).nonzero()[0]
        in_tree = in_tree[np.unique(far[in_tree], return_index=True)[1]]  # one circuit of several
        others = np.setdiff1d(closed.nonzero()[0], in_tree)
        reach = place.copy()
        np.minimum.at(reach, far[others], place[near[others]])
        earliest, count, above = reach.tolist(), [1] * size, parent.tolist()
        for bus in self._order[:0:-1].tolist():
            earliest[above[bus]] = min(earliest[above[bus]], earliest[bus])
            count[above[bus]] += count[bus]
        self.is_bridge = np.zeros(len(ends), bool)
        self.is_bridge[in_tree] = (np.array(earliest) == place)[far[in_tree]]
        self.far_end = 1 * (far == b)  # by line: 0 for its first bus
        self._runs = np.array([place[far], place[far] + np.array(count)[far]]) * self.is_bridge

    def cut_off(self, lines: Indices) -> Mask:
        """By bus and line."""
        (first, beyond), place = self._runs[:, lines], self._place[:, None]
        return np.asarray((place >= first) & (place < beyond))

    def beyond(self, by_bus: Matrix) -> Matrix:
        """By line, the sum over what it cuts off."""
        first, last = np.concatenate([[0], np.cumsum(by_bus[self._order])])[self._runs]
        return np.asarray(last - first)
