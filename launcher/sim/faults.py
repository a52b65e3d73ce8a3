"""Faults, each applied to a virtual network at its tick."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from launcher.sim.meshes import random_contribution
from launcher.sim.network import Network

Kind = Literal[
    "crash", "restart", "leave", "join", "change", "blind", "pause", "resume",
    "partition", "one_way", "heal", "loss", "duplication", "delay", "jitter",
]  # fmt: skip
LINK_KINDS = ("loss", "duplication", "delay", "jitter")


@dataclass(frozen=True)
class Fault:
    at: float
    kind: Kind
    nodes: tuple[int, ...] = ()
    level: float = 0.0  # for the kinds that set a property of every link

    def apply(self, network: Network, rng: np.random.Generator) -> None:
        match self.kind:
            case kind if kind in LINK_KINDS:
                setattr(network.links, self.kind, self.level)
            case "partition":
                network.partition(set(self.nodes))
            case "one_way":  # these nodes hear the others, but are not heard
                for node in self.nodes:
                    others = set(network.graph.neighbours[node]) - set(self.nodes)
                    network.links.cut |= {(node, other) for other in others}
            case "heal":
                network.links.cut.clear()
            case "join":
                network.join(random_contribution(rng), self.nodes)
            case _:
                for node in self.nodes:
                    self._apply_to(node, network, rng)

    def _apply_to(self, node: int, network: Network, rng: np.random.Generator) -> None:
        match self.kind:
            case "change":
                network.change(node, random_contribution(rng))
            case "blind":
                network.change(node, None)
            case "restart":
                network.start(node)
            case _:
                getattr(network, self.kind)(node)


def random_schedule(network: Network, rng: np.random.Generator) -> list[Fault]:
    """Faults that strike while the mesh converges and after. Some of the damage is left."""
    size, settle = len(network.graph), network.settings.settle

    def some(most: float) -> tuple[int, ...]:
        count = 1 if rng.random() < 0.5 else rng.integers(1, math.ceil(size * most) + 1)
        return tuple(rng.choice(size, count, replace=False).tolist())

    def region() -> tuple[int, ...]:
        nearest_first = network.graph.hops_from(int(rng.integers(size)))
        return tuple(nearest_first)[: rng.integers(1, size // 2 + 1)]

    def episode(begin: Kind, end: Kind, nodes: tuple[int, ...], ticks: float) -> list[Fault]:
        return [Fault(at, begin, nodes), Fault(at + ticks, end, nodes)]

    # The weather lasts to the end, so recovery has to work through it.
    usual_delay = rng.choice([0.01, 0.3])
    faults = [
        Fault(0, "loss", level=rng.choice([0, 0.1, 0.2, 0.3, 0.3])),
        Fault(0, "duplication", level=rng.choice([0, 0.1])),
        Fault(0, "delay", level=usual_delay),
        Fault(0, "jitter", level=rng.choice([0, 0.4])),
    ]
    for _ in range(rng.integers(2, 7)):
        at, lasting = rng.uniform(1, 60 + 4 * settle), rng.uniform(1, 1.2 * network.settings.ttl)
        choices = [
            [Fault(at, "crash", some(0.3))],
            [Fault(at, "leave", some(0.3))],
            [Fault(at, "change", some(0.5))],
            [Fault(at, "blind", some(0.1))],
            [Fault(at, "join", some(0.05))],
            [Fault(at, "restart", some(0.1))],
            [Fault(at, "restart", tuple(range(size)))],
            [Fault(at, "partition", region())],
            episode("crash", "restart", some(0.3), lasting),
            episode("leave", "restart", some(0.3), lasting),
            episode("partition", "heal", region(), lasting),
            episode("one_way", "heal", region(), lasting),
            episode("pause", "resume", some(0.1), rng.uniform(120, 240)),
            [Fault(at, "delay", level=3), Fault(at + lasting / 2, "delay", level=usual_delay)],
        ]
        faults += choices[rng.integers(len(choices))]
    return sorted(faults, key=lambda fault: fault.at)
