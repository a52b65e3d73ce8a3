"""Surveys whose unit, sign or level cannot be this grid's. They would fit, and mislead."""

from collections.abc import Iterator

import numpy as np

from launcher.grid.case import Mask
from launcher.grid.flow import Grid
from launcher.lookahead.meters import DERATED, MVAR, MW, UPRATED, VOLTS, Meters

_LOWEST_LEVEL, _HIGHEST_LEVEL = 0.04, 10.0  # of the flows, as multiples of the model's
_USUAL_VOLTAGES = 0.8, 1.2
# Shares of all injections: that run against the model's plant and load, as they are and turned.
_MOSTLY, _HARDLY = 0.5, 0.2
_FEWEST_LINES, _CLEARLY_AGAINST = 5, -0.7


def implausible(grid: Grid, meters: Meters, is_read: Mask) -> Iterator[str]:
    """`is_read` is by line: it has a flow on which its ends agree."""
    near, far = meters.values[MW]
    flows = np.nan_to_num(np.where(np.isnan(near), -far, near)) * is_read
    if (modelled := abs(grid.base_flows[is_read]).sum()) > 1e-6 and flows.any():
        level = abs(flows).sum() / modelled
        if not _LOWEST_LEVEL < level < _HIGHEST_LEVEL:
            unit = "per unit or GW" if level < 1 else "kW"
            yield f"the flows are {level:.3g} times the model's; are they in {unit}, and not MW?"
    if len(ratios := (meters.surveyed_limits / grid.limits)[~grid.unrated]):
        told = ratios[np.isfinite(ratios)]
        if len(told) and not DERATED < (ratio := float(np.median(told))) < UPRATED:
            yield f"the limits are {ratio:.3g} times the model's; give them in MW or MVA"
    if _runs_backwards(grid, flows, is_read):
        yield "loads feed in and plants draw: the sign is turned, and must be + where power leaves"
    volts = meters.values[VOLTS][(meters.values[VOLTS] > 0) & (abs(flows) > 0)]
    if len(volts) and not _USUAL_VOLTAGES[0] < (usual := np.median(volts)) < _USUAL_VOLTAGES[1]:
        yield f"the voltages are {usual:.3g} times the model's; give them in kV between phases"
    if _gives_what_it_should_take(grid, meters):
        yield "lines give MVAr where they must take it: its sign is turned, and must be as for MW"


def _runs_backwards(grid: Grid, flows: np.ndarray, is_read: Mask) -> bool:
    seen = np.bincount(grid.ends[~is_read].ravel(), minlength=len(grid.names)) == 0
    injections = grid.wiring.leaving(flows) * seen
    has_plant, has_load = grid.installed > 0, grid.demand > 0
    telling = injections[has_plant != has_load] * np.where(has_plant, 1, -1)[has_plant != has_load]
    against, whole = -telling[telling < 0].sum(), abs(telling).sum()
    return bool(against > _MOSTLY * whole and whole - against < _HARDLY * whole)


def _gives_what_it_should_take(grid: Grid, meters: Meters) -> bool:
    """What enters a line at both ends is what its reactance takes, less its charging."""
    mw, mvar, base = meters.values[MW], meters.values[MVAR], grid.case.base_mva
    taken = grid.impedances.imag * (mw**2 + mvar**2).mean(axis=0) / base
    expected, shown = taken - base * grid.end_shunts.imag.sum(axis=0), mvar.sum(axis=0)
    clear = np.isfinite(shown + expected) & (abs(expected) > 0.02 * meters.limits)
    agreement = np.sign(shown[clear] * expected[clear])
    return len(agreement) >= _FEWEST_LINES and bool(agreement.mean() < _CLEARLY_AGAINST)
