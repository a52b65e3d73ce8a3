"""A whole mesh in one array, for sizes that separate engines cannot reach.

The rules are the protocol's own `Slots`, applied to many pairs at once. Left out are frames,
settle detection and the oscillators; each node pushes to and pulls from a random neighbour.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from launcher.fleet.graph import Graph
from protocol.gossip.estimators.slots import Floats, Slots

Nodes = NDArray[np.intp]

# Slots merged in one call; small enough for the temporaries to stay in the CPU's cache.
_CHUNK_SLOTS = 1 << 16
# A daemon stops asking a dead neighbour. Picking again a few times stands in for that.
_PICKS = 4


class PartnerChoice(Protocol):
    def __len__(self) -> int: ...

    def partners(self, rng: np.random.Generator) -> Nodes:
        """A random neighbour of each node, or the node itself if it has none."""


class Everyone:
    """A complete graph."""

    def __init__(self, size: int) -> None:
        self._size = size

    def __len__(self) -> int:
        return self._size

    def partners(self, rng: np.random.Generator) -> Nodes:
        return (np.arange(self._size) + rng.integers(1, self._size, self._size)) % self._size


class AlongLinks:
    def __init__(self, graph: Graph) -> None:
        listed = [others or (node,) for node, others in enumerate(graph.neighbours)]
        self._degrees = np.array([len(others) for others in listed])
        self._starts = np.cumsum(self._degrees) - self._degrees
        self._neighbours: Nodes = np.concatenate(listed)

    def __len__(self) -> int:
        return len(self._degrees)

    def partners(self, rng: np.random.Generator) -> Nodes:
        return np.asarray(self._neighbours[self._starts + rng.integers(self._degrees)])


class Batch:
    def __init__(
        self, contacts: PartnerChoice, own: Floats, ttl: int, rng: np.random.Generator
    ) -> None:
        """`own` has one row of samples for each node."""
        self.alive = np.ones(len(contacts), bool)
        self.loss = 0.0
        self._contacts, self._ttl, self._rng = contacts, ttl, rng
        self.start_round(own)

    def start_round(self, own: Floats) -> None:
        """All nodes fire together, as aligned fireflies do, and drop what they held."""
        self.slots = Slots((own.shape[0], own.shape[1]), self._ttl)
        self.change(own)

    def change(self, own: Floats) -> None:
        """Nodes whose row differs from before retract the old one."""
        self.slots.replace_own(own)
        self._minimum: Floats | None = None

    def crash(self, nodes: Nodes) -> None:
        self.alive[nodes] = False
        self._minimum = None

    def share_right(self) -> float:
        """The share of live nodes that hold exactly the minimum of the live nodes' samples."""
        if self._minimum is None:
            self._minimum = self.slots.own[self.alive].min(axis=0)
        return float(np.all(self.slots.values == self._minimum, axis=1)[self.alive].mean())

    def steps_until_right(self, limit: int = 2000) -> int:
        for steps in range(1, limit + 1):
            self.step()
            if self.share_right() == 1:
                return steps
        raise RuntimeError(f"the mesh is not right after {limit} steps")

    def step(self) -> None:
        rng, size = self._rng, len(self.alive)
        partners = self._contacts.partners(rng)
        for _ in range(_PICKS - 1):
            if not (dead := self.alive & ~self.alive[partners]).any():
                break
            partners[dead] = self._contacts.partners(rng)[dead]
        asking = self.alive & self.alive[partners] & (partners != np.arange(size))
        askers = rng.permutation((asking & (rng.random(size) >= self.loss)).nonzero()[0])
        for a, b in _waves(askers, partners[askers], size):
            self._send(a, b)
            answered = rng.random(len(a)) >= self.loss
            self._send(b[answered], a[answered])
        self.slots.age(1)

    def _send(self, senders: Nodes, receivers: Nodes) -> None:
        slots = self.slots
        rows = max(_CHUNK_SLOTS // slots.values.shape[1], 1)
        for start in range(0, len(senders), rows):
            chunk = senders[start : start + rows]
            slots.absorb(receivers[start : start + rows], slots.values[chunk], slots.ttl[chunk])


def _waves(a: Nodes, b: Nodes, size: int) -> Iterator[tuple[Nodes, Nodes]]:
    """Pairs with no node in common, such that the outcome is that of going one by one."""
    while len(a):
        turn = np.arange(len(a))
        first = np.full(size, len(a))
        np.minimum.at(first, a, turn)
        np.minimum.at(first, b, turn)
        ready = (first[a] == turn) & (first[b] == turn)
        yield a[ready], b[ready]
        a, b = a[~ready], b[~ready]
