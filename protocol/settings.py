"""The settings of a mesh, as the engine needs them."""

from dataclasses import dataclass

from protocol.metric import DEFAULT_LOG_BASE, DEFAULT_MIN_FLOW_MW

# Slot numbers travel as 16 bits, and a vector has 2m + 513 slots.
MAX_SAMPLES = 30_000
# TTLs are held as signed 16-bit integers.
MAX_TTL = 30_000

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
    log_base: float = DEFAULT_LOG_BASE
    min_flow_mw: float = DEFAULT_MIN_FLOW_MW
    max_missing: int = 0

    def agreed(self) -> Agreed:
        """What two nodes must share before they may mix their state."""
        return {key: getattr(self, key) for key in _MUST_AGREE}
