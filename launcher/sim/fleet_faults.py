"""Random schedules of what a real fleet suffers: bad meters, twins and dying gateways."""

import numpy as np

from launcher.sim.faults import Fault, Kind
from launcher.sim.network import Network
from launcher.sim.stations import FLAWS

_FIRST, _LAST = 5, 25  # ticks between which an episode begins
_LASTING = 20, 32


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
