"""Faults, each applied to a virtual network at its tick."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, cast

import numpy as np

from launcher.sim.meshes import random_contribution
from launcher.sim.network import Network
from launcher.sim.world import FLAWS, Flaw, Meters, SimulatedGrid

Kind = Literal[
    "crash", "restart", "leave", "join", "change", "blind", "pause", "resume",
    "partition", "one_way", "heal", "loss", "duplication", "delay", "jitter",
    "wander", "noise", "ramp", "cascade", "trip", "crash_loop",
    "twin", "surge", "cut_lines", "mend", Flaw,
]  # fmt: skip
GRID_KINDS = ("wander", "noise", "ramp", "cascade")
# These need stations with real lines.
STATION_KINDS = ("surge", "cut_lines", "mend", *FLAWS)
LINK_KINDS = ("loss", "duplication", "delay", "jitter")
_FIRST, _LAST = 5, 25  # ticks between which an episode begins
_LASTING = 20, 32


@dataclass(frozen=True)
class Fault:
    at: float
    kind: Kind
    nodes: tuple[int, ...] = ()
    level: float = 0.0  # for the kinds that set a property of every link or load
    ticks: int = 0  # that a ramp takes, or between the strikes of a cascade or crash loop
    count: int | None = 1  # of those strikes; None for no end
    line: str = ""  # that trips

    @property
    def over_at(self) -> float:
        """When it strikes last, or at once if it has no end."""
        return self.at + self.ticks * (1 if self.kind == "ramp" else (self.count or 1) - 1)

    @property
    def goes_on(self) -> bool:
        """It keeps the mesh busy after its tick, so there is no recovery to wait for."""
        return self.kind in GRID_KINDS or self.count != 1

    def known_at(self, poll_ticks: float) -> float:
        """By when it is over, and every node that it shows at has read its meters."""
        return self.over_at + poll_ticks * (self.kind in (*GRID_KINDS, *STATION_KINDS, "trip"))

    def apply(self, network: Network, rng: np.random.Generator) -> None:
        self._strike(network, rng)
        network.on_fault()
        if self.count != 1:
            rest = replace(self, count=self.count and self.count - 1)
            network.at(network.now + self.ticks, partial(rest.apply, network, rng))

    def _strike(self, network: Network, rng: np.random.Generator) -> None:
        match self.kind:
            case kind if kind in LINK_KINDS:
                setattr(network.links, self.kind, float(self.level))  # numpy's are slow
            case kind if kind in (*GRID_KINDS, "trip"):
                assert network.world
                network.world.advance_to(network.now)
                self._move(network.world)
            case kind if kind in STATION_KINDS:
                assert network.world and network.meters
                network.world.advance_to(network.now)
                self._strike_stations(network, network.world, network.meters)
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

    def _strike_stations(self, network: Network, world: SimulatedGrid, meters: Meters) -> None:
        if self.kind == "surge":
            world.surge(self.nodes, self.level)
            return
        for node in self.nodes:
            load = network.hosts[node].contribution
            if self.kind == "mend":
                meters.mend(node)
            elif self.kind == "cut_lines":  # the links along its lines, and no other
                for far, _ in meters.stations.across[node].values():
                    network.links.cut |= {(node, far), (far, node)}
            elif load and (lines := world.true_lines(node, load)):
                worst = max(lines, key=lambda line: abs(line.flow_mw) / line.limit_mw)
                meters.spoil(node, worst, cast(Flaw, self.kind))

    def _move(self, world: SimulatedGrid) -> None:
        match self.kind:
            case "ramp":
                world.ramp(self.level, self.ticks)
            case "cascade" | "trip":
                world.trip(self.line)
            case _:
                setattr(world, self.kind, self.level)

    def _apply_to(self, node: int, network: Network, rng: np.random.Generator) -> None:
        match self.kind:
            case "change":
                network.change(node, random_contribution(rng))
            case "blind":
                network.change(node, None)
            case "twin":
                network.clone(node)
            case "restart" | "crash_loop":
                network.start(node)
            case _:
                getattr(network, self.kind)(node)


def random_schedule(network: Network, rng: np.random.Generator, pace: float = 1) -> list[Fault]:
    """Faults that strike while the mesh converges and after. Some of the damage is left.

    `pace` scales the times, for a method that is quicker than gossip.
    """
    size, settle = len(network.graph), network.settings.settle

    def some(most: float) -> tuple[int, ...]:
        count = 1 if rng.random() < 0.5 else rng.integers(1, math.ceil(size * most) + 1)
        return tuple(rng.choice(size, count, replace=False).tolist())

    def region() -> tuple[int, ...]:
        nearest_first = network.graph.hops_from(int(rng.integers(size)))
        return tuple(nearest_first)[: rng.integers(1, size // 2 + 1)]

    def episode(begin: Kind, end: Kind, nodes: tuple[int, ...], ticks: float) -> list[Fault]:
        return [Fault(at, begin, nodes), Fault(at + pace * ticks, end, nodes)]

    # The weather lasts to the end, so recovery has to work through it.
    usual_delay = rng.choice([0.01, 0.3 * pace])
    faults = [
        Fault(0, "loss", level=rng.choice([0, 0.1, 0.2, 0.3, 0.3])),
        Fault(0, "duplication", level=rng.choice([0, 0.1])),
        Fault(0, "delay", level=usual_delay),
        Fault(0, "jitter", level=rng.choice([0, 0.4 * pace])),
    ]
    for _ in range(rng.integers(2, 7)):
        at = pace * rng.uniform(1, 60 + 4 * settle)
        lasting = rng.uniform(1, 1.2 * network.settings.ttl)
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
            [
                Fault(at, "delay", level=3),
                Fault(at + pace * lasting / 2, "delay", level=usual_delay),
            ],
        ]
        faults += choices[rng.integers(len(choices))]
    return sorted(faults, key=lambda fault: fault.at)


def random_movement(
    network: Network, until: float, rng: np.random.Generator, pace: float = 1
) -> list[Fault]:
    """What a real grid does meanwhile. It rests from `until`, so that the end can be judged."""
    at = rng.uniform(0, until / 3)
    span = int(until - at)

    def spell(kind: Kind, level: float) -> list[Fault]:
        return [Fault(at, kind, level=level), Fault(until, kind)]

    def repeated(kind: Kind, nodes: tuple[int, ...], ticks: int) -> list[Fault]:
        ticks = math.ceil(pace * ticks)
        return [Fault(at, kind, nodes, ticks=ticks, count=1 + span // ticks)]

    looping = (int(rng.integers(len(network.graph))),)
    choices = [
        spell("wander", rng.choice([0.02, 0.05])),
        spell("noise", 0.02),
        [Fault(at, "ramp", level=0.3, ticks=span)],
        repeated("crash_loop", looping, int(rng.choice([7, 25, 60]))),
    ]
    if network.world and network.world.has_lines:
        choices.append(repeated("cascade", (), 40))
    # A third of the grids stay at rest, where no new round sweeps up after the other faults.
    chosen = rng.choice(len(choices), rng.integers(3), replace=False)
    return [fault for index in chosen for fault in choices[index]]


def fleet_schedule(network: Network, rng: np.random.Generator) -> list[Fault]:
    """The grid is in danger for a part of it. Some of the damage is left."""
    graph = network.graph
    size = len(graph)

    def one() -> tuple[int, ...]:
        return (int(rng.integers(size)),)

    def nearby(count: int) -> tuple[int, ...]:
        return tuple(graph.hops_from(one()[0]))[:count]

    def episode(begin: Kind, end: Kind, nodes: tuple[int, ...], delay: float = 0) -> list[Fault]:
        return [Fault(at + delay, begin, nodes), Fault(at + delay + lasting, end, nodes)]

    def restarting(nodes: tuple[int, ...]) -> list[Fault]:
        every = int(rng.integers(2, 4))
        return [Fault(at, "crash_loop", nodes, ticks=every, count=int(lasting / every))]

    at, lasting = rng.uniform(_FIRST, _LAST), rng.uniform(*_LASTING)
    # Everywhere, or only around a few stations, whose gateways may well be among the victims.
    hot = tuple(range(size)) if rng.random() < 0.6 else nearby(1 + size // 4)
    faults = [
        Fault(0, "loss", level=rng.choice([0, 0, 0.1, 0.2, 0.3])),
        Fault(0, "duplication", level=rng.choice([0, 0.1])),
        Fault(0, "jitter", level=rng.choice([0, 0.01, 0.04])),
        Fault(at, "surge", hot, level=0.7),
        Fault(at + lasting, "surge", hot),
    ]
    if rng.random() < 0.3:
        faults += [Fault(0, "wander", level=0.02), Fault(_LAST + _LASTING[1], "wander")]
    for _ in range(rng.integers(2, 5)):
        at, lasting, victim = rng.uniform(_FIRST, _LAST), rng.uniform(*_LASTING), one()
        flaw = FLAWS[rng.integers(len(FLAWS))]
        beside = (int(rng.choice(graph.neighbours[victim[0]])),)
        falling = rng.permutation(size)[: min(size // 4, 12)].tolist()
        choices = [
            [Fault(at, flaw, victim)],
            episode(flaw, "mend", victim),
            [Fault(at, flaw, victim), *episode("crash", "restart", beside, 18)],
            [Fault(at, flaw, victim), Fault(at + 18, "restart", victim)],
            episode("meter_out", "mend", nearby(3)),
            [Fault(at, "twin", victim)],
            [Fault(at, "twin", victim), Fault(at + lasting / 3, "crash", victim)],
            [Fault(at, "twin", victim), Fault(at + rng.uniform(-1, 1), "crash", one())],
            [Fault(at, "crash", victim)],
            episode("crash", "restart", nearby(int(rng.integers(1, 4)))),
            episode("leave", "restart", victim),
            episode("pause", "resume", victim),
            restarting(victim),
            [Fault(at + i, "crash", (node,)) for i, node in enumerate(falling)],
            episode("partition", "heal", nearby(int(rng.integers(1, size // 2)))),
            episode("one_way", "heal", victim),
            episode("cut_lines", "heal", victim),
        ]
        faults += choices[rng.integers(len(choices))]
    return sorted(faults, key=lambda fault: fault.at)
