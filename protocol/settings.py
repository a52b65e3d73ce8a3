"""The settings of a mesh, as the engine needs them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from protocol import metric
from protocol.metric import Contribution, Line, contribution_of, counted_lines

# Slot numbers travel as 16 bits, and a vector has 2m + 513 slots.
MAX_SAMPLES = 30_000
# TTLs are held as signed 16-bit integers.
MAX_TTL = 30_000
# A far end's word comes with each wave, and must be renewed within a source's usual max_age.
MAX_REST = 10
# How often gossip's sources are read, unless their configs say otherwise.
POLL_TICKS, BRISK_POLL_TICKS = 5, 2

Agreed = dict[str, str | int | float]
_MUST_AGREE = (
    "estimator", "samples", "tick", "round", "ttl", "settle", "log_base", "min_flow_mw",
)  # fmt: skip


@dataclass(frozen=True, slots=True)
class Settings:
    expected_nodes: int
    name: str = "gridfly"
    estimator: str = "sums"
    samples: int = 1000
    tick: float = 1.0
    round: float = 900.0
    ttl: int = 200
    settle: int = 60
    log_base: float = metric.DEFAULT_LOG_BASE
    min_flow_mw: float = metric.DEFAULT_MIN_FLOW_MW
    max_missing: int = 0
    min_flow_fraction: float = 0.0
    max_range: float = 0.02
    rest: int = 1
    speed_budget: int = 10_000  # bytes a second

    def contribution(self, lines: Iterable[Line]) -> Contribution:
        return contribution_of(lines, self.log_base, self.min_flow_mw, self.min_flow_fraction)

    def counted(self, lines: Iterable[Line]) -> list[Line]:
        return counted_lines(lines, self.min_flow_mw, self.min_flow_fraction)

    def agreed(self) -> Agreed:
        """What two nodes must share before they may mix their state."""
        agreed = {key: getattr(self, key) for key in _MUST_AGREE}
        if fraction := self.min_flow_fraction:
            # Older releases compare only the keys that they know, and must refuse us too.
            floors = f"{float(self.min_flow_mw)} with min_flow_fraction {float(fraction)}"
            agreed["min_flow_mw"] = floors
        return agreed


class Thresholds(NamedTuple):
    """The alarm's settings, by their keys in [mesh]."""

    threshold: float | None = None
    stress_threshold: float | None = None
    margin_threshold: float | None = None
    hysteresis: float = 0.05
    blackout_fall: float = 0.15
    blackout_hold: float = 4 * 3600.0

    def stricter(self, other: "Thresholds | None") -> "Thresholds":
        """Key by key, the value that rings sooner or clears later."""
        if other is None or other == self:
            return self
        picks = zip((max, min, max, max, min, max), self, other, strict=True)
        values: list[Any] = [b if a is None else a if b is None else x(a, b) for x, a, b in picks]
        return Thresholds(*values)


@dataclass(frozen=True, slots=True)
class Traits:
    """What a driver must know of an estimator."""

    streams: bool  # a result comes each tick, whether or not anything has changed
    poll_ticks: int
    needs_numpy: bool
    gossips: bool = False  # in rounds that must settle; otherwise in waves, which news can hurry
    carries_lines: bool = False  # stress, names, stand-ins, surveys and verdicts


_GOSSIP = Traits(streams=False, poll_ticks=POLL_TICKS, needs_numpy=True, gossips=True)
_TALLY = Traits(streams=True, poll_ticks=1, needs_numpy=False, carries_lines=True)
TRAITS = {"sums": _GOSSIP, "census": _GOSSIP, "tally": _TALLY}


def usual_poll_ticks(settings: Settings) -> int:
    traits = traits_of(settings)
    return BRISK_POLL_TICKS if traits.gossips and settings.speed_budget else traits.poll_ticks


def traits_of(settings: Settings) -> Traits:
    return TRAITS[settings.estimator]
