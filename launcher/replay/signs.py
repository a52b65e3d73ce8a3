"""Flows whose sign is turned. Round each loop of the grid, the angles must add up to nothing."""

from collections.abc import Sequence

import numpy as np

from launcher.grid.case import Matrix
from launcher.grid.flow import Grid
from launcher.grid.outages import DcPowerFlow
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.placing import place
from launcher.replay.tags import Channel
from node.sources.tables.headers import FLOW

_CARRIES = 0.01  # of its limit. A line with less may be open.
_IN_A_LOOP = 0.02  # the share of a transfer between its ends that goes elsewhere
# A turned flow is off by twice itself. This is by how much it may miss that.
_NEARLY = 0.4
_LEFT = 0.08  # of the misfit round a line, once it is turned
_MOST_TRIED, _FEWEST_TIMES = 8, 3


def turned(grid: Grid, channels: Sequence[Channel], samples: Matrix) -> list[int]:
    """The numbers of those channels. `samples` is by time and channel."""
    if len(samples) < _FEWEST_TIMES:
        return []
    numbers = {x[:2]: number for number, x in enumerate(channels) if x.quantity == FLOW}
    placed = place(grid, [LineEnd(*each, 1.0, None) for each in numbers]).ends
    number_at = {at: numbers[end[:2]] for at, end in placed.items()}
    by_end = np.full((2, len(samples), len(grid.ends)), np.nan)  # from each line's first bus
    for (side, line), number in number_at.items():
        by_end[side, :, line] = samples[:, number] * (1 - 2 * side)
    sides = np.isnan(by_end[0]).all(axis=0).astype(int)
    flows = np.nan_to_num(np.where(sides, by_end[1], by_end[0]))
    lines = _Loops(grid, flows).turned()
    flows[:, lines] *= -1
    found = [number_at[sides[line], line] for line in lines]
    far = np.nan_to_num(by_end[1]) * (sides == 0)
    is_opposed = ((flows + far) ** 2).sum(axis=0) < _NEARLY**2 * (flows**2).sum(axis=0)
    is_opposed &= abs(far).max(axis=0) > _CARRIES * grid.limits
    # With no loop to tell, either of a line's two ends may be the wrong one.
    is_opposed[[x for x in is_opposed.nonzero()[0] if _is_bridge(grid, x)]] = False
    return sorted(found + [number_at[1, line] for line in is_opposed.nonzero()[0]])


def _is_bridge(grid: Grid, line: int) -> bool:
    return DcPowerFlow(grid.wiring, grid.all_lines()).splits(line)


class _Loops:
    def __init__(self, grid: Grid, flows: Matrix) -> None:
        """`flows` is by time and line."""
        self._ends, self._reactances = grid.ends, abs(1 / grid.wiring.susceptance)
        self._states = [DcPowerFlow(grid.wiring, abs(x) > _CARRIES * grid.limits) for x in flows]
        self._flows = flows * [each.closed for each in self._states]

    def turned(self) -> list[int]:
        """A split busbar breaks the loops too, but no turned sign mends them then."""
        lines: list[int] = []
        while (line := self._likeliest(lines)) is not None:
            lines.append(line)

        def misfit_beside(line: int, others: list[int]) -> float:
            is_near = np.isin(self._ends, self._ends[line]).any(axis=1)
            return float((self._misfits(others) ** 2 * self._reactances * is_near).sum())

        return [
            line
            for line in lines
            if misfit_beside(line, lines) < _LEFT * misfit_beside(line, [*{*lines} - {line}])
        ]

    def _misfits(self, turned: list[int]) -> Matrix:
        flows = self._flows.copy()
        flows[:, turned] *= -1
        return np.array([x.circulating(each) for x, each in zip(self._states, flows, strict=True)])

    def _likeliest(self, turned: list[int]) -> int | None:
        """The one that explains most of what is left."""
        blame = (self._misfits(turned) * self._flows).sum(axis=0)
        blame[turned] = 0
        suspects = np.argsort(-blame * self._reactances)[:_MOST_TRIED]
        # What would circulate on each if it were wrong by its own flow.
        elsewhere = np.array([each.outage_factors(suspects)[1] for each in self._states])
        elsewhere[np.isinf(elsewhere) | (elsewhere < _IN_A_LOOP)] = 0
        own, blame = (elsewhere * self._flows[:, suspects] ** 2).sum(axis=0), blame[suspects]
        gains = (blame - own) * self._reactances[suspects] * (abs(blame - 2 * own) < _NEARLY * own)
        return int(suspects[gains.argmax()]) if gains.any() else None
