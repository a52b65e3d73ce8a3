"""A single sum of random values on a generated graph, as in the paper's scaling experiments."""

import numpy as np

from launcher.sim.batch import Batch, Everyone, Nodes
from launcher.sim.geometric import geometric
from protocol.gossip.estimators.slots import Floats, samples_for


class OneSum:
    def __init__(self, size: int, diameter: int, samples: int, ttl: int, seed: list[int]) -> None:
        """A diameter of 1 is the complete graph."""
        self._rng = rng = np.random.default_rng(seed)
        self._samples = samples
        contacts = Everyone(size) if diameter == 1 else geometric(size, diameter, rng)
        self.values = np.empty(size)
        self.batch = Batch(contacts, self._draw(np.arange(size)), ttl, rng)

    def random_half(self) -> Nodes:
        alive = self.batch.alive.nonzero()[0]
        return self._rng.choice(alive, len(alive) // 2, replace=False)

    def with_half_changed(self, highest: float = 1.0) -> Floats:
        """Everyone's samples after a random half of the live nodes have taken new values."""
        own, changed = self.batch.slots.own.copy(), self.random_half()
        own[changed] = self._draw(changed, highest)
        return own

    def _draw(self, nodes: Nodes, highest: float = 1.0) -> Floats:
        self.values[nodes] = self._rng.uniform(0, highest, len(nodes))
        draws = self._rng.standard_exponential((len(nodes), self._samples))
        return samples_for(draws, self.values[nodes, None])
