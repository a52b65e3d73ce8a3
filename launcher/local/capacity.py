"""How fast this machine can tick a local mesh."""

import math
import os
import time

_PROBE_ITERATIONS = 100_000
_PROBES = 7
# One gossiping node needs this much of a core for a tick, in units of the probe's duration.
_PROBES_PER_NODE_TICK = 0.5
_TICK_STEP = 0.05


def shortest_tick(nodes: int) -> float:
    """At a shorter one, answers queue up faster than they are sent, and nothing settles."""
    busy = nodes * _PROBES_PER_NODE_TICK * min(_probe() for _ in range(_PROBES)) / _cores()
    return round(math.ceil(busy / _TICK_STEP) * _TICK_STEP, 2)


def _probe() -> float:
    began = time.process_time()
    sum(i * i for i in range(_PROBE_ITERATIONS))
    return time.process_time() - began


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
