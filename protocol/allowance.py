"""A bound on how often something may happen."""

import math
from dataclasses import dataclass


@dataclass
class Allowance:
    """So many in a row, and then one in so many seconds."""

    in_a_row: int
    spacing: float
    _rested_at: float = -math.inf

    def has_one(self, now: float) -> bool:
        return now >= self._rested_at - (self.in_a_row - 1) * self.spacing

    def take(self, now: float) -> None:
        self._rested_at = max(self._rested_at, now) + self.spacing
