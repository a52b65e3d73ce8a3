"""What a wave adds up."""

from typing import NamedTuple

from protocol.estimators.base import Estimate
from protocol.metric import Contribution

# Whole numbers add up alike in any order, so the same readings always give the same bits.
UNITS_PER_MW = 1 << 48
MAX_SUM_BYTES = 24
MAX_COUNT = (1 << 32) - 1
_MAX_SUM = (1 << 8 * MAX_SUM_BYTES) - 1


class Totals(NamedTuple):
    torn: bool = False  # a node that is running may have been lost on the way
    nodes: int = 0
    unread: int = 0  # nodes that run, but have no reading
    lag_ms: int = 0  # the age of the oldest reading when the wave took it
    power: int = 0
    weighted: int = 0

    @classmethod
    def of(cls, reading: Contribution | None, age: float) -> "Totals":
        if reading is None:
            return cls(unread=1)
        power, weighted = (
            round(min(max(mw, 0) * UNITS_PER_MW, _MAX_SUM // 2))
            for mw in (reading.p_mw, reading.weighted)
        )
        return cls(False, 1, 0, milliseconds_over(age), power, weighted)

    def plus(self, other: "Totals") -> "Totals":
        # Capped, so that what a key holder makes up cannot make us send what we would refuse.
        return Totals(
            self.torn or other.torn,
            min(self.nodes + other.nodes, MAX_COUNT),
            min(self.unread + other.unread, MAX_COUNT),
            max(self.lag_ms, other.lag_ms),
            min(self.power + other.power, _MAX_SUM),
            min(self.weighted + other.weighted, _MAX_SUM),
        )

    def estimate(self, expected_nodes: int) -> Estimate:
        r_cf = self.weighted / self.power if self.power else None
        return Estimate(
            r_cf=r_cf,
            r_cf_stderr=None if r_cf is None else 0.0,
            total_mw=self.power / UNITS_PER_MW,
            nodes=float(self.nodes),
            nodes_relative_stderr=0.0,
            readings_missing=self.unread > 0,
            exact=True,
            torn=self.torn and self.nodes < expected_nodes,
        )


TORN = Totals(torn=True)


def milliseconds_over(seconds: float) -> int:
    return min(int(1000 * max(seconds, 0)) + 1, MAX_COUNT)
