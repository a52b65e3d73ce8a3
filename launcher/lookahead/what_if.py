"""A situation as it would be after some switching."""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, T_BUS
from pypower.idx_bus import BUS_I

from launcher.grid.balance import Dispatch, shed
from launcher.grid.case import are_placeholders
from launcher.grid.flow import COUPLER
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from launcher.lookahead.situation import Situation
from node.schema.fields import MAX_MW

_COUPLER_REACTANCE = 1e-4  # p.u.


def switched(situation: Situation, opened: Collection[int], closed: Collection[int]) -> Situation:
    """Both are rows of the case. Those closed may be out in the model too."""
    situation = _with_open_lines(situation, sorted(set(closed) - set(situation.grid.rows)))
    opens, closes = (np.isin(situation.grid.rows, [*each]) for each in (opened, closed))
    return _closed_as(situation, (situation.switched.closed | closes) & ~opens)


def coupled(situation: Situation, row: int) -> Situation:
    """With all busbars of that bus joined."""
    first, *others = (situation.grid.bus_rows == row).nonzero()[0].tolist()
    couplers = np.zeros((len(others), situation.grid.branches.shape[1]))
    couplers[:, [F_BUS, BR_X, RATE_A]] = first, _COUPLER_REACTANCE, MAX_MW / 2
    couplers[:, T_BUS] = others
    names = [f"the coupler of {situation.grid.names[each]}" for each in others]
    joined = _with_branches(situation, couplers, [COUPLER] * len(others), names)
    return _closed_as(joined, joined.switched.closed | (joined.grid.rows == COUPLER))


def _with_open_lines(situation: Situation, rows: Sequence[int]) -> Situation:
    if not rows:
        return situation
    grid = situation.grid
    branches, numbers = grid.case.branch[[*rows]], grid.case.bus[:, BUS_I]
    branches[:, [F_BUS, T_BUS]] = (branches[:, [F_BUS, T_BUS], None] == numbers).argmax(axis=2)
    branches[abs(branches[:, BR_X]) < _COUPLER_REACTANCE, BR_X] = _COUPLER_REACTANCE
    return _with_branches(situation, branches, rows, [grid.branch_names[row] for row in rows])


def _with_branches(
    situation: Situation, branches: np.ndarray, rows: Sequence[int], names: list[str]
) -> Situation:
    """They are open, and come last, so that the other lines keep their numbers."""
    old, grid, nothing = situation.grid, copy(situation.grid), np.zeros(len(rows))
    branches[:, BR_STATUS] = 1
    unrated = are_placeholders(branches[:, RATE_A])
    limits = np.where(unrated, np.median(old.limits), branches[:, RATE_A])
    grid.branches, grid.line_ids = np.vstack([old.branches, branches]), old.line_ids + names
    grid.ends = grid.branches[:, [F_BUS, T_BUS]].astype(np.intp)
    grid.rows, grid.base_flows = np.append(old.rows, rows), np.append(old.base_flows, nothing)
    grid.unrated, grid.limits = np.append(old.unrated, unrated), np.append(old.limits, limits)
    grid.wiring = BusBranchModel(grid)
    return replace(
        situation,
        switched=DcPowerFlow(grid.wiring, np.append(situation.switched.closed, nothing > 0)),
        flows=np.append(situation.flows, nothing),
        limits=np.append(situation.limits, limits),
        mvar=None if situation.mvar is None else np.append(situation.mvar, nothing),
    )


def _closed_as(situation: Situation, closed: np.ndarray) -> Situation:
    before, after = situation.switched, DcPowerFlow(situation.switched.wiring, closed)
    settled = shed(situation.with_reserves, after.islands)
    exported = (-settled.generation).clip(0)
    dispatch = Dispatch(settled.generation + exported, settled.demand + exported)
    unexplained = (situation.flows - before.flows(situation.dispatch)) * closed
    flows, mvar = after.flows(dispatch) + unexplained, situation.mvar
    mvar = None if mvar is None else mvar * closed
    return replace(situation, switched=after, dispatch=dispatch, flows=flows, mvar=mvar)
