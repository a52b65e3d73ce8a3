"""One time's readings, through the daemon's metric and the lookout's analysis."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from launcher.grid.case import Matrix
from launcher.grid.flow import Grid
from launcher.lookahead.forecaster import Forecaster, Outlook
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.operated import with_lines_back
from launcher.lookahead.placing import place
from launcher.replay.tags import BREAKER, MVAR, Buses, Channel
from node.errors import UserError
from node.sources.tables.headers import FLOW, LIMIT
from protocol import metric
from protocol.metric import Line, Telemetry
from protocol.settings import Settings

# What `gridfly replay --json` prints for one time.
Judged = dict[str, Any]
_ADVICE = "relief", "last_resort", "remedies"
_SUMS = "r_cf", "stress", "total_mw", "transfer_mw"


def ends_at(channels: Sequence[Channel], values: Matrix, buses: Buses) -> list[LineEnd]:
    """Those that have a flow."""
    by_end: dict[tuple[str, str], dict[str, Any]] = defaultdict(dict)
    for (node, line, quantity), value in zip(channels, values.tolist(), strict=True):
        if math.isfinite(value):
            by_end[node, line][quantity] = value
    ends = []
    for names, read in by_end.items():
        if read.get(BREAKER) == 0:  # whatever its meter shows
            read |= {FLOW: 0.0, "busbar": 0} | ({MVAR: 0.0} if MVAR in read else {})
        if "busbar" in read:
            read["busbar"] = int(read["busbar"])
        if FLOW in read:
            end = LineEnd(*names, read[FLOW], read.get(LIMIT)).between(*buses.get(names, ("", "")))
            ends.append(end.beside(Telemetry._make(map(read.get, Telemetry._fields))))
    return ends


def metered(grid: Grid, ends: Sequence[LineEnd]) -> tuple[Matrix, Matrix]:
    """The MW into each line by end, or NaN, and its limit, or infinity. A line's other end is
    taken to read the same."""
    flows, limits = np.full((2, len(grid.ends)), np.nan), np.full(len(grid.ends), np.inf)
    for (side, line), end in place(grid, ends).ends.items():
        flows[side, line], limits[line] = end.flow_mw, min(limits[line], end.limit_mw or np.inf)
    return np.where(np.isnan(flows), -flows[::-1], flows), limits


@dataclass(frozen=True)
class Judge:
    forecaster: Forecaster
    settings: Settings
    channels: Sequence[Channel]
    has_margin: bool
    ample: float | None = None  # a margin that is surely over this is not worked out
    buses: Buses = field(default_factory=dict)

    def __call__(self, values: Matrix) -> Judged:
        ends = ends_at(self.channels, values, self.buses)
        outlook = self._outlook(ends)
        told: Judged = dict(self.forecaster.told(outlook))
        is_spared = self.has_margin and outlook.study and not outlook.margin
        told["margin_over"] = self.ample if is_spared else None
        return self._sums(ends, outlook) | {x: told[x] for x in told if x not in _ADVICE}

    def _outlook(self, ends: list[LineEnd]) -> Outlook:
        if not ends:
            return Outlook(problems=["no flow is known at this time"])
        try:
            outlook = self.forecaster.estimated(ends)
            if outlook.study:
                _ = outlook.study.table  # so that it fails here, if at all
            if self.ample is not None and self.forecaster.is_surely_over(outlook, self.ample):
                return outlook
            return self.forecaster.with_margin(outlook) if self.has_margin else outlook
        except Exception as error:  # the other times may be fine
            cause = str(error) if isinstance(error, UserError) else repr(error)
            return Outlook(problems=[f"this time could not be judged: {cause}"])

    def _sums(self, ends: list[LineEnd], outlook: Outlook) -> Judged:
        """A line with no meter carries what the estimate says."""
        grid, area = with_lines_back(self.forecaster.grid, ends), self.forecaster.area
        flows, limits = metered(grid, ends)
        own = np.ones(len(grid.names), bool) if area is None else area
        unread = (np.isnan(flows[0]) & own[grid.ends].any(axis=1)).nonzero()[0]
        found: Judged = dict.fromkeys(_SUMS) | {"unread": [grid.line_ids[x] for x in unread]}
        if outlook.situation:
            flows[:, unread] = np.outer([1, -1], outlook.situation.flows[unread])
        elif len(unread):
            return found
        told = dict(zip(grid.line_ids, limits.tolist(), strict=True))

        def rated(line: Line) -> Line:
            return line if told[line.id] == np.inf else replace(line, limit_mw=told[line.id])

        by_bus = [x for x, is_own in zip(grid.lines_by_bus(*flows), own, strict=True) if is_own]
        shares = [self.settings.contribution(map(rated, each)) for each in by_bus]
        transfer = sum(abs(sum(line.flow_mw for line in each)) for each in by_bus) / 2
        figures = metric.r_cf(shares), metric.stress(shares), metric.total_mw(shares), transfer
        return found | dict(zip(_SUMS, figures, strict=True))
