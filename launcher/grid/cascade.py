"""Overload cascades on DC flows, and the R_CF at which they become large."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from launcher.grid.balance import ROUNDING, Dispatch, shed
from launcher.grid.case import Mask, Matrix
from launcher.grid.flow import Grid
from node.errors import UserError
from protocol.metric import DEFAULT_LOG_BASE, DEFAULT_MIN_FLOW_MW, contribution_of, r_cf

_BISECTIONS = 16


@dataclass(frozen=True)
class AttackOutcome:
    loading: float  # times the base case
    r_cf: float | None  # before the attack
    line: str
    tripped: int  # besides the attacked line
    lost: float  # share of the demand


def cascade(
    grid: Grid, dispatch: Dispatch, attacked: int, closed: Mask | None = None
) -> tuple[float, int]:
    """The share of demand lost, and the number of lines that tripped."""
    demand = dispatch.demand.sum()
    closed = grid.all_lines() if closed is None else closed.copy()
    before = int(closed.sum())
    closed[attacked] = False
    while True:
        dispatch = shed(dispatch, grid.islands(closed))
        overloaded = abs(grid.flows(dispatch, closed)) > grid.limits * (1 + ROUNDING)
        if not overloaded.any():
            return max(1 - float(dispatch.demand.sum() / demand), 0), before - int(closed.sum()) - 1
        closed &= ~overloaded


def refuse_idle(grid: Grid) -> None:
    if not grid.base_flows.any() or not grid.base.demand.any():
        raise UserError(f"{grid.case.origin}: no power flows, so nothing can cascade")


def base_overload(grid: Grid) -> str | None:
    loadings = abs(grid.base_flows) / grid.limits
    if not (count := int((loadings > 1 + ROUNDING).sum())):
        return None
    return (
        f"the base case is overloaded: {count} line(s) are over their limits, and "
        f"{grid.line_ids[loadings.argmax()]} is at {loadings.max():.0%}; its dispatch is not one "
        "that the grid can bear"
    )


def targeted_line(grid: Grid, flows: Matrix) -> int:
    """The line that carries the most out of the node that sends out the most."""
    senders = np.where(flows > 0, grid.ends[:, 0], grid.ends[:, 1])
    most_significant = np.bincount(senders, abs(flows)).argmax()
    return int((abs(flows) * (senders == most_significant)).argmax())


def heaviest_loading(grid: Grid) -> float:
    """Where the first line of the intact grid reaches its limit."""
    return 1 / float((abs(grid.base_flows) / grid.limits).max())


@dataclass(frozen=True)
class Attack:
    grid: Grid
    worst_line: bool
    log_base: float = DEFAULT_LOG_BASE
    min_flow_mw: float = DEFAULT_MIN_FLOW_MW
    min_flow_fraction: float = 0.0

    def __call__(self, loading: float) -> AttackOutcome:
        grid = self.grid
        dispatch = Dispatch(grid.base.generation * loading, grid.base.demand * loading)
        flows = grid.flows(dispatch, grid.all_lines())
        lines = range(len(flows)) if self.worst_line else [targeted_line(grid, flows)]
        (lost, tripped), line = max((cascade(grid, dispatch, line), line) for line in lines)
        metric = self.log_base, self.min_flow_mw, self.min_flow_fraction
        value = r_cf(contribution_of(each, *metric) for each in grid.lines_by_bus(flows))
        return AttackOutcome(loading, value, grid.line_ids[line], tripped, lost)


def tipping_point(
    sweep: Sequence[AttackOutcome], acceptable: float, attack: Callable[[float], AttackOutcome]
) -> AttackOutcome | None:
    """The lightest loading that loses too much; None unless the sweep has both sides of it."""
    first = next((i for i, each in enumerate(sweep) if each.lost > acceptable), 0)
    if not first:
        return None
    safe, unsafe = sweep[first - 1], sweep[first]
    for _ in range(_BISECTIONS):
        middle = attack((safe.loading + unsafe.loading) / 2)
        safe, unsafe = (safe, middle) if middle.lost > acceptable else (middle, unsafe)
    return unsafe
