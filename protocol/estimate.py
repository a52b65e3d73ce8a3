"""What a result says about the grid, whichever method found it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

# A whole mesh is miscounted by this many standard errors in about one round of 30,000.
_PARTIAL_SIGMAS = 4.0


class LoadedLine(NamedTuple):
    node: str
    line: str
    loading: float


class Absence(NamedTuple):
    node: str
    reason: str


@dataclass(frozen=True, slots=True)
class Estimate:
    r_cf: float | None  # None while no power flows
    r_cf_stderr: float | None
    total_mw: float
    nodes: float
    nodes_relative_stderr: float
    readings_missing: bool  # some node is running but has no measurement
    exact: bool = False
    torn: bool = False  # a failure in mid-count may have lost nodes that are running
    # Only the tally has these.
    stress: float | None = None
    max_loading: float | None = None
    most_loaded: tuple[LoadedLine, ...] = ()
    absent: tuple[Absence, ...] = ()

    def is_partial(self, expected_nodes: int) -> bool:
        at_most = self.nodes * math.exp(_PARTIAL_SIGMAS * self.nodes_relative_stderr)
        return self.readings_missing or at_most < expected_nodes
