"""The robustness metric: R_n for one node, R_CF for a grid. And stress, beside it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

DEFAULT_LOG_BASE = 10.0
DEFAULT_MIN_FLOW_MW = 0.01
HEAVIEST_LINES = 3
# Keeps a limit of next to nothing from giving an infinite loading.
MAX_LOADING = 1e9


class Telemetry(NamedTuple):
    """What else is metered at a line's end. Only surveys carry it, and R_CF takes no notice."""

    flow_mvar: float | None = None  # positive when it leaves
    kv: float | None = None  # between phases
    busbar: int | None = None  # from 1; 0 if it is on none
    tap: float | None = None
    plant_mw: float | None = None  # the output of all plant at its bus

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value is not None}


NO_TELEMETRY = Telemetry()


@dataclass(frozen=True, slots=True)
class Line:
    """One circuit as a substation sees it. The flow is positive when it leaves."""

    id: str
    flow_mw: float
    limit_mw: float
    bus: str = ""  # which it leaves, if the station has several
    to_bus: str = ""  # at its other end, if this meter stands for that end too

    def turned(self) -> "Line":
        """As seen from `to_bus`."""
        return Line(self.id, -self.flow_mw, self.limit_mw, self.to_bus, self.bus)


@dataclass(frozen=True, slots=True)
class Strain:
    """How hard a node's outgoing lines are worked."""

    stressed_mw: float = 0.0  # Σ f · min(f / C, 1)³
    heaviest: tuple[tuple[float, str], ...] = ()  # loading and line, the highest first

    @property
    def max_loading(self) -> float:
        return self.heaviest[0][0] if self.heaviest else 0.0


@dataclass(frozen=True, slots=True)
class Contribution:
    """What one node adds to the grid's sums: the power it sends out, and its robustness."""

    p_mw: float = 0.0
    r_n: float = 0.0
    strain: Strain | None = field(default=None, compare=False, repr=False)  # if lines are known
    # One of the node's lines has opened or closed since the reading before.
    follows_switching: bool = field(default=False, compare=False, repr=False)

    @property
    def weighted(self) -> float:
        return self.p_mw * self.r_n


def counted_lines(
    lines: Iterable[Line], min_flow_mw: float, min_flow_fraction: float
) -> list[Line]:
    """Those that leave a bus of the station, each as seen from that bus."""
    # A line adds -C log p to R_n P, without bound as its flow nears zero: hence the floors.
    return [
        line
        for line in (x.turned() if x.to_bus and x.flow_mw < 0 else x for x in lines)
        if line.flow_mw > min_flow_mw and line.flow_mw > min_flow_fraction * line.limit_mw
    ]


def weights_of(outgoing: Sequence[Line]) -> list[float]:
    """What each line adds to R_n P, with natural logarithms."""
    power = power_by_bus(outgoing)
    return [x.limit_mw * (math.log(power[x.bus]) - math.log(x.flow_mw)) for x in outgoing]


def power_by_bus(outgoing: Sequence[Line]) -> dict[str, float]:
    """Each bus is a node of the metric, whichever daemon reads it."""
    buses = {line.bus for line in outgoing}
    return {bus: math.fsum(x.flow_mw for x in outgoing if x.bus == bus) for bus in buses}


def contribution_of(
    lines: Iterable[Line],
    log_base: float = DEFAULT_LOG_BASE,
    min_flow_mw: float = DEFAULT_MIN_FLOW_MW,
    min_flow_fraction: float = 0.0,
) -> Contribution:
    """Raises ValueError for a flow that is no number, or a limit that is not positive."""
    outgoing = counted_lines(map(_checked, lines), min_flow_mw, min_flow_fraction)
    if not outgoing:
        return Contribution(strain=Strain())
    p_mw = math.fsum(line.flow_mw for line in outgoing)
    r_n = math.fsum(weights_of(outgoing)) / math.log(log_base) / p_mw
    return Contribution(p_mw, r_n, strain_of(outgoing))


def _checked(line: Line) -> Line:
    if not math.isfinite(line.flow_mw):
        raise ValueError(f"line {line.id!r}: flow_mw is {line.flow_mw}; it must be finite")
    if not 0 < line.limit_mw < math.inf:
        raise ValueError(f"line {line.id!r}: limit_mw is {line.limit_mw}; give a rating above 0")
    return line


def strain_of(outgoing: Sequence[Line]) -> Strain:
    loadings = [line.flow_mw / max(line.limit_mw, line.flow_mw / MAX_LOADING) for line in outgoing]
    pairs = list(zip(loadings, outgoing, strict=True))
    heaviest = sorted(((min(x, MAX_LOADING), line.id) for x, line in pairs), reverse=True)
    stressed_mw = math.fsum(line.flow_mw * min(x, 1) ** 3 for x, line in pairs)
    return Strain(stressed_mw, tuple(heaviest[:HEAVIEST_LINES]))


def total_mw(contributions: Iterable[Contribution]) -> float:
    return math.fsum(each.p_mw for each in contributions)


def r_cf(contributions: Iterable[Contribution]) -> float | None:
    """The exact value, or None for a grid in which no power flows."""
    listed = list(contributions)
    total = total_mw(listed)
    return math.fsum(each.weighted for each in listed) / total if total else None


def stress(contributions: Sequence[Contribution]) -> float | None:
    """From 0 to 1, and high is bad. None if no power flows, or some node's lines are unknown."""
    strains = [each.strain for each in contributions if each.strain]
    if len(strains) < len(contributions) or not (total := total_mw(contributions)):
        return None
    return math.fsum(each.stressed_mw for each in strains) / total


def max_loading(contributions: Sequence[Contribution]) -> float | None:
    """The highest flow as a share of its line's limit. None whenever `stress` is."""
    if stress(contributions) is None:
        return None
    return max(each.strain.max_loading for each in contributions if each.strain)
