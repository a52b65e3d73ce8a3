"""One time's readings, through the daemon's metric and the lookout's analysis."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from launcher.grid.case import Matrix
from launcher.lookahead.forecaster import Forecaster, Outlook
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.operated import with_lines_back
from launcher.lookahead.placing import place
from launcher.replay.tags import BREAKER, MVAR, Channel
from node.errors import UserError
from node.sources.tables.headers import FLOW, LIMIT
from protocol import metric
from protocol.metric import Line, Telemetry
from protocol.settings import Settings

# What `gridfly replay --json` prints for one time.
Judged = dict[str, Any]
_ADVICE = "relief", "last_resort", "remedies"
_SUMS = "r_cf", "stress", "total_mw", "transfer_mw"


@dataclass(frozen=True)
class Judge:
    forecaster: Forecaster
    settings: Settings
    channels: Sequence[Channel]
    has_margin: bool

    def __call__(self, values: Matrix) -> Judged:
        ends = self._ends(values)
        outlook = self._outlook(ends)
        told: Judged = dict(self.forecaster.told(outlook))
        return self._sums(ends, outlook) | {x: told[x] for x in told if x not in _ADVICE}

    def _ends(self, values: Matrix) -> list[LineEnd]:
        by_end: dict[tuple[str, str], dict[str, Any]] = defaultdict(dict)
        for number in np.isfinite(values).nonzero()[0].tolist():
            node, line, quantity = self.channels[number]
            by_end[node, line][quantity] = float(values[number])
        ends = []
        for (node, line), read in by_end.items():
            if read.get(BREAKER) == 0:  # whatever its meter shows
                read |= {FLOW: 0.0, "busbar": 0} | ({MVAR: 0.0} if MVAR in read else {})
            if "busbar" in read:
                read["busbar"] = int(read["busbar"])
            if FLOW in read:
                telemetry = Telemetry._make(map(read.get, Telemetry._fields))
                ends.append(LineEnd(node, line, read[FLOW], read.get(LIMIT)).beside(telemetry))
        return ends

    def _outlook(self, ends: list[LineEnd]) -> Outlook:
        if not ends:
            return Outlook(problems=["no flow is known at this time"])
        try:
            outlook = self.forecaster.estimated(ends)
            if outlook.study:
                _ = outlook.study.table  # so that it fails here, if at all
            return self.forecaster.with_margin(outlook) if self.has_margin else outlook
        except Exception as error:  # the other times may be fine
            cause = str(error) if isinstance(error, UserError) else repr(error)
            return Outlook(problems=[f"this time could not be judged: {cause}"])

    def _sums(self, ends: list[LineEnd], outlook: Outlook) -> Judged:
        """A line's other end is taken to read the same. With neither, its flow is the estimate."""
        grid, area = with_lines_back(self.forecaster.grid, ends), self.forecaster.area
        flows, limits = np.full((2, len(grid.ends)), np.nan), np.full(len(grid.ends), np.inf)
        for (side, line), end in place(grid, ends).ends.items():
            flows[side, line], limits[line] = end.flow_mw, min(limits[line], end.limit_mw or np.inf)
        flows = np.where(np.isnan(flows), -flows[::-1], flows)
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
