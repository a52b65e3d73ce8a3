"""The robustness metric: R_n for one node, R_CF for a grid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

DEFAULT_LOG_BASE = 10.0
DEFAULT_MIN_FLOW_MW = 0.01


@dataclass(frozen=True, slots=True)
class Line:
    """One circuit as a substation sees it. The flow is positive when it leaves."""

    id: str
    flow_mw: float
    limit_mw: float


@dataclass(frozen=True, slots=True)
class Contribution:
    """What one node adds to the grid's sums: the power it sends out, and its robustness."""

    p_mw: float = 0.0
    r_n: float = 0.0

    @property
    def weighted(self) -> float:
        return self.p_mw * self.r_n


def contribution_of(
    lines: Iterable[Line],
    log_base: float = DEFAULT_LOG_BASE,
    min_flow_mw: float = DEFAULT_MIN_FLOW_MW,
) -> Contribution:
    # A line adds -C log p to R_n P, without bound as its flow nears zero: hence the floor.
    outgoing = [line for line in lines if line.flow_mw > min_flow_mw]
    p_mw = math.fsum(line.flow_mw for line in outgoing)
    if not outgoing:
        return Contribution()
    weighted = math.fsum(
        line.limit_mw * (math.log(p_mw) - math.log(line.flow_mw)) for line in outgoing
    )
    return Contribution(p_mw, weighted / math.log(log_base) / p_mw)


def total_mw(contributions: Iterable[Contribution]) -> float:
    return math.fsum(each.p_mw for each in contributions)


def r_cf(contributions: Iterable[Contribution]) -> float | None:
    """The exact value, or None for a grid in which no power flows."""
    listed = list(contributions)
    total = total_mw(listed)
    return math.fsum(each.weighted for each in listed) / total if total else None
