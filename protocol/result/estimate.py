"""What a result says about the grid, whichever method found it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from protocol.result import uncertainty
from protocol.result.power import Parting, Transfer
from protocol.result.uncertainty import GridSums, Range, SumBounds, Uncertainty
from protocol.settings import Thresholds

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
    stood_in: int = 0  # silent stations that count in `nodes` by their neighbours' meters
    unread: int = 0  # nodes that run, but have no reading
    roster: int | None = None  # the same for results that count the same stations
    # With gossip, only those of this node, and `unbounded` for those of any other.
    doubts: Uncertainty = uncertainty.NO_DOUBTS
    # The rest is for the alarm.
    unchecked: int = 0  # a bit for each meter that should confirm another, and does not
    thresholds: Thresholds | None = None  # the strictest, if nodes are known to differ
    knows_thresholds: bool = True  # otherwise some node may have stricter ones
    transfer: Transfer | None = None  # only with the tally, and if no node is of an earlier release
    parting: Parting | None = None  # likewise
    may_have_shed: bool = True  # otherwise no station's own transfer has fallen

    def ranges(self, spread: SumBounds | None = None) -> tuple[Range | None, Range | None]:
        """Of R_CF and of stress, whichever end of each disputed line is right."""
        spread = self.doubts.spread if spread is None else spread
        r_cf, stress, power = self.r_cf, self.stress, self.total_mw
        if r_cf is None:
            return None, None
        of_r_cf, of_stress = (r_cf, r_cf), (stress or 0.0, stress or 0.0)
        if spread != uncertainty.NO_SPREAD:
            of_r_cf, of_stress = spread.ranges(GridSums(power, r_cf * power, (stress or 0) * power))
        return of_r_cf, None if stress is None else of_stress

    def is_wider_than(self, share: float) -> bool:
        of_r_cf = self.ranges()[0]
        return of_r_cf is not None and of_r_cf[1] - of_r_cf[0] > share * (self.r_cf or 0)

    def is_overcounted(self, expected_nodes: int) -> bool:
        at_least = self.nodes / math.exp(_PARTIAL_SIGMAS * self.nodes_relative_stderr)
        return self.doubts.doubled or at_least > expected_nodes

    def is_partial(self, expected_nodes: int) -> bool:
        at_most = self.nodes * math.exp(_PARTIAL_SIGMAS * self.nodes_relative_stderr)
        return self.readings_missing or at_most < expected_nodes
