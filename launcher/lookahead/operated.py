"""The model as the estimate finds it: with its lines back, its busbars, taps and reactive power."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, RATE_A, SHIFT, T_BUS, TAP

from launcher.grid.balance import Dispatch
from launcher.grid.case import Indices, Matrix, is_placeholder
from launcher.grid.flow import Grid
from launcher.grid.outages import BusBranchModel
from launcher.lookahead.least_squares import StateEstimate, Switching
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.placing import rows_by_name

_CARRIES = 0.02  # of its limit, or of the usual one if that is less


def with_lines_back(grid: Grid, ends: Iterable[LineEnd]) -> Grid:
    """A line that the model has out, but that carries power, is in service."""
    if not len(grid.closable):
        return grid
    row_of, usual, back = rows_by_name(grid), float(np.median(grid.limits)), set[int]()
    closable = set(grid.closable.tolist())
    for end in ends:
        if (row := row_of.get(end.line, -1)) in closable:
            rating = float(grid.case.branch[row, RATE_A])
            limit = end.limit_mw or (usual if is_placeholder(rating) else rating)
            back |= {row} if abs(end.flow_mw) > _CARRIES * min(limit, usual) else set()
    if not back:
        return grid
    branch = grid.case.branch.copy()
    branch[sorted(back), BR_STATUS] = 1
    found = Grid(replace(grid.case, branch=branch))
    found.limits[np.isin(found.rows, grid.rows)] = grid.limits  # those of unrated lines stay
    return found


def operated_grid(grid: Grid, found: StateEstimate, taps: Matrix, limits: Matrix) -> Grid:
    """`taps` has the ratios, and the shifts in radians."""
    switching, tapped = found.switching, copy(grid)
    tapped.branches, tapped.limits = grid.branches.copy(), limits
    tapped.branches[:, TAP] = np.where(grid.branches[:, TAP], taps[0], 0)
    tapped.branches[:, SHIFT] = np.degrees(taps[1])
    mw, mvar = switching.leaving(found.power.real), switching.leaving(found.power.imag)
    # A busbar that sends power out has plant, and one that takes it in has load.
    of_plant, of_load = _shares(switching.buses, mw, mvar), _shares(switching.buses, -mw, -mvar)
    return with_busbars(tapped, switching, of_plant, of_load)


def with_busbars(grid: Grid, switching: Switching, of_plant: Matrix, of_load: Matrix) -> Grid:
    """Each busbar is a bus, with those shares of what the model's has."""
    new, buses, size = copy(grid), switching.buses, len(grid.names)
    numbers = [2 + np.count_nonzero(buses[size:at] == buses[at]) for at in range(size, len(buses))]
    further = zip(buses[size:].tolist(), numbers, strict=True)
    new.names = [*grid.names, *(f"{grid.names[bus]} busbar {n}" for bus, n in further)]
    new.ends, new.branches = switching.ends.T, grid.branches.copy()
    new.branches[:, [F_BUS, T_BUS]] = new.ends
    for name in ("capacity", "rated_mw", "installed", "fixed_mvar"):
        setattr(new, name, getattr(grid, name)[buses] * of_plant)
    for name in ("demand", "demand_mvar", "shunt_mvar"):
        setattr(new, name, getattr(grid, name)[buses] * of_load)
    new.base = Dispatch(grid.base.generation[buses] * of_plant, grid.base.demand[buses] * of_load)
    new.set_points = grid.set_points[buses] * (of_plant > 0)
    new.bus_rows = grid.bus_rows[buses]
    new.operating = grid.operating.at(buses, of_plant > 0)
    new.kv, new.areas = grid.kv[buses], [grid.areas[bus] for bus in buses.tolist()]
    new.wiring = BusBranchModel(new)
    return new


def take_reactive_state(grid: Grid, found: StateEstimate, dispatch: Dispatch) -> None:
    """Into an operated grid, so that its AC flow starts from the estimate and not the model."""
    is_held, drawn = grid.set_points > 0, -found.switching.leaving(found.power.imag)
    drawn += grid.shunt_mvar * found.volts**2
    # Beside a machine, only the model can say how much of it is demand.
    served = np.divide(dispatch.demand, grid.demand, 0 * drawn, where=grid.demand > 0)
    grid.demand_mvar = np.where(is_held, grid.demand_mvar * served - grid.fixed_mvar, drawn)
    grid.set_points, grid.fixed_mvar = found.volts * is_held, 0 * drawn
    (low, high), given = grid.operating.mvar, grid.demand_mvar - drawn
    widened = np.array([np.minimum(low, given), np.maximum(high, given)])
    grid.operating = grid.operating._replace(mvar=widened)
    grid.demand = dispatch.demand * (grid.demand > 0)


def _shares(buses: Indices, mw: Matrix, mvar: Matrix) -> Matrix:
    """By busbar, of its bus's whole. With no clear MW, it all goes to the one with most MVAr."""
    shares = np.ones(len(buses))
    for bus in np.unique(buses[np.bincount(buses)[buses] > 1]):
        own = buses == bus
        clear = mw[own] * (mw[own] > 0.05 * abs(mw[own]).sum() + 1)
        likeliest = np.arange(own.sum()) == (mw[own] + mvar[own]).argmax()
        shares[own] = clear / clear.sum() if clear.any() else likeliest
    return shares
