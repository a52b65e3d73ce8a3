"""A survey as arrays by line and end, with each value's standard error."""

from dataclasses import dataclass, field

import numpy as np
from pypower.idx_brch import BR_R, BR_X, SHIFT

from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.flow import Grid
from launcher.grid.outages import BusBranchModel
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.placing import Placed
from protocol.link.pairing import flows_part, limits_part
from protocol.metric import Line

# The first axis of the values. The second is the end; for taps, the ratio and then the shift.
MW, MVAR, VOLTS, TAPS = range(4)
QUANTITIES = "flow_mw", "flow_mvar", "kv", "tap"
UNTOLD, ON_NONE = -1, 0  # in place of a busbar's number

# A meter's error, with that of the model's impedances: by the flow, and by the line's limit.
_OF_FLOW, _OF_LIMIT, _OF_VOLTAGE, _OF_TAPS = 0.015, 0.003, 0.004, (0.003, 0.002)
# How far a metered AC flow strays from a DC one: by its size, by its limit, by the reactive power
# that resistance turns into active, and by what its neighbours' errors do to the angle across it.
_DC_FLOW, _DC_LIMIT, _DC_LOSSY_LIMIT, _DC_RADIANS = 0.03, 0.005, 0.04, 2e-4
# MW for each radian. Angles say nothing of a stiffer line, and it would spoil the arithmetic.
STIFFEST = 1e6
# No derating or uprating goes so far, but a wrong unit or a placeholder does.
DERATED, UPRATED = 0.2, 5.0
_RATIOS, _DEGREES = (0.7, 1.3), 90


def errors_of(wiring: BusBranchModel, flows: Matrix, limits: Matrix) -> Matrix:
    """Each flow's standard error in the DC model."""
    branches = wiring.grid.branches
    lossy = abs(branches[:, BR_R] / branches[:, BR_X]).clip(0, 1)
    parts = (
        _DC_FLOW * flows,
        _DC_LIMIT * limits,
        _DC_LOSSY_LIMIT * lossy * limits,
        _DC_RADIANS * wiring.susceptance.clip(-STIFFEST, STIFFEST),
    )
    return np.asarray(np.linalg.norm(parts, axis=0))


def shifters_of(grid: Grid) -> Mask:
    """A multiple of 30° is a vector group, which no tap changes."""
    found = grid.branches[:, SHIFT] % 30 != 0
    shifting = [row for row, each in grid.case.tap_changers.items() if each.shifts]
    return np.asarray(found | np.isin(grid.rows, shifting))


@dataclass
class Meters:
    """Power is positive where it enters the line. Voltages are in p.u., and shifts in radians."""

    values: Matrix  # NaN where there is none
    ends: dict[tuple[int, int], LineEnd]  # by end and line
    busbars: Indices  # by end and line
    limits: Matrix
    surveyed_limits: Matrix  # as they came; NaN if none did
    plant: Matrix  # MW, by end and line
    notes: list[str] = field(default_factory=list)

    @property
    def is_ac(self) -> bool:
        return bool(np.isfinite(self.values[MVAR]).any())

    def errors(self) -> Matrix:
        """In AC."""
        sizes = np.hypot(*np.nan_to_num(abs(self.values[: MVAR + 1])).min(axis=1))
        usual = np.median(self.limits)  # an unrated line's may be far from what it carries
        power = np.hypot(_OF_FLOW * sizes, _OF_LIMIT * self.limits.clip(usual / 20, usual * 20))
        errors = np.empty(self.values.shape)
        errors[[MW, MVAR]], errors[VOLTS], errors[TAPS].T[:] = power, _OF_VOLTAGE, _OF_TAPS
        return errors

    def disputed(self, grid: Grid) -> Mask:
        """By line: its two ends disagree on the MW, with its loss allowed for or not."""
        near, far = self.values[MW]
        squares = np.nan_to_num(self.values[: MVAR + 1] ** 2).sum(axis=0).min(axis=0)
        losses = grid.impedances.real * squares / grid.case.base_mva
        found = abs(near + far) > 4 * self.errors()[MW, 0]
        for at in found.nonzero()[0].tolist():
            ours, limit = Line("", near[at], self.limits[at]), self.limits[at]
            found[at] = all(flows_part(ours, Line("", far[at] - x, limit)) for x in (0, losses[at]))
        return np.asarray(found)


def meters_of(grid: Grid, placed: Placed) -> Meters:
    count, ends = len(grid.line_ids), placed.ends
    table, (sides, lines) = np.full((7, 2, count), np.nan), np.array([*ends], int).reshape(-1, 2).T
    rows = [(x.flow_mw, *x.telemetry, x.limit_mw) for x in ends.values()]
    table[:, sides, lines] = np.array(rows, float).reshape(-1, 7).T
    mw, mvar, kv, busbars, taps, plant, limits = table
    nominal = grid.kv[grid.ends.T]
    volts = np.divide(kv, nominal, np.full(kv.shape, np.nan), where=nominal > 0)
    values = np.array([mw, mvar, volts, np.full(kv.shape, np.nan)])
    told = np.nan_to_num(busbars, nan=UNTOLD).astype(np.intp)
    meters = Meters(values, ends, told, grid.limits.copy(), np.fmin(*limits), plant)
    if (np.isfinite(kv) & (nominal <= 0)).any():
        meters.notes.append("kV is left out where the model has no nominal voltage")
    _take_limits(grid, meters, limits)
    for line in np.isfinite(taps).any(axis=0).nonzero()[0].tolist():
        _take_tap(grid, meters, line, float(np.nanmax(taps[:, line])))
    return meters


def _take_limits(grid: Grid, meters: Meters, given: Matrix) -> None:
    """The lower of the two ends', unless that cannot be the line's."""
    low, high = np.fmin(*given), np.fmax(*given)
    meters.limits = limits = np.where(np.isnan(low), grid.limits, low)
    for line in (high > low).nonzero()[0].tolist():
        if limits_part(Line("", 0, low[line]), Line("", 0, high[line])):
            if low[line] < DERATED * (rated := grid.limits[line]):
                limits[line] = min(given[:, line], key=lambda x: abs(np.log(x / rated)))
            name, limit = grid.line_ids[line], limits[line]
            meters.notes.append(f"the ends of {name} differ on its limit; {limit:g} MW is taken")
    if (too_high := (limits > UPRATED * grid.limits) & ~grid.unrated).any():
        first = too_high.argmax()
        meters.notes.append(
            f"{too_high.sum()} limit(s) are over {UPRATED:g} times the model's, which is taken: "
            f"{grid.line_ids[first]} has {limits[first]:g} MW"
        )
        limits[too_high] = grid.limits[too_high]


def _take_tap(grid: Grid, meters: Meters, line: int, told: float) -> None:
    """A position, if the model has a table of them. Or else the ratio, or the shift in degrees."""
    changer = grid.case.tap_changers.get(int(grid.rows[line]))
    shifts, setting = bool(shifters_of(grid)[line]), told
    if changer and changer.settings:
        positions = changer.lowest_position + np.arange(len(changer.settings))
        setting, shifts = (
            np.interp(told, positions, changer.settings, np.nan, np.nan),
            changer.shifts,
        )
    if abs(setting) < _DEGREES or (shifts and changer and np.isfinite(setting)):
        if shifts:
            meters.values[TAPS, 1, line] = np.radians(setting)
            return
        if _RATIOS[0] < setting < _RATIOS[1]:
            meters.values[TAPS, 0, line] = setting
            return
    meters.notes.append(f"{grid.line_ids[line]} has no tap {told:g} in the model; it is estimated")
