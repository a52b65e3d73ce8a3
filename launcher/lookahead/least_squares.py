"""State estimation by weighted least squares, with taps among the unknowns.

power-grid-model solves the same problem, but has neither taps as unknowns nor the covariances by
which bad meters and splits are found. Without MVAr, the same runs on the DC equations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import SHIFT, TAP
from scipy.sparse import csc_matrix, csr_matrix, diags, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from launcher.grid.case import Indices, Mask, Matrix, Phasors
from launcher.grid.flow import Grid
from launcher.lookahead.meters import MW, STIFFEST, TAPS, VOLTS, shifters_of

# How far these may be from the model's: a voltage, a held voltage, a ratio, and a shift.
_OF_VOLTAGE, _OF_SET_POINT, _OF_RATIO, _OF_SHIFT = 0.06, 0.03, 0.05, 0.35
_EARTH = 1e8  # the weight that holds one angle in each island
_ITERATIONS, _TOLERANCE, _LONGEST_STEP = 30, 2e-5, 0.5
# After a shorter step, the derivatives have hardly changed and their factors are kept.
_SHORT_STEP = 0.03
_AT_ONCE = 64


class Switching(NamedTuple):
    closed: Mask
    ends: Indices  # by end and line: its busbar. The first are the model's buses.
    buses: Indices  # by busbar: the model's bus that it belongs to

    @classmethod
    def of(cls, grid: Grid, closed: Mask, sections: Indices | None = None) -> "Switching":
        """`sections` is by end and line: 0 on its bus's main busbar, and 1, 2, … on others."""
        size, ends = len(grid.names), grid.ends.T
        sections = np.zeros_like(ends) if sections is None else sections * closed
        others, index = np.unique((ends + size * sections)[sections > 0], return_inverse=True)
        ends = ends.copy()
        ends[sections > 0] = size + index
        return cls(closed, ends, np.concatenate([np.arange(size), others % size]))

    def leaving(self, at_ends: Matrix) -> Matrix:
        """Sums by busbar, of what is given by end and line, or by line for both ends."""
        at_ends = np.broadcast_to(at_ends * self.closed, self.ends.shape).ravel()
        return np.asarray(np.bincount(self.ends.ravel(), at_ends, len(self.buses)), float)

    def islands(self) -> Indices:
        ends, size = self.ends[:, self.closed], len(self.buses)
        links = csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (size, size))
        return np.asarray(connected_components(links, directed=False)[1], np.intp)


class Observations(NamedTuple):
    """Each has a standard error, which is infinite for one that does not count."""

    values: Matrix  # as in `Meters`
    errors: Matrix
    injections: Matrix  # MW and MVAr, by busbar
    injection_errors: Matrix


class LineEquations:
    """A line has six variables: the angle and the voltage at each end, its ratio and its shift."""

    def __init__(self, grid: Grid, is_ac: bool) -> None:
        self.grid, self.is_ac = grid, is_ac
        self.taps = np.array([grid.ratios, np.radians(grid.branches[:, SHIFT])])
        self.free_taps = np.array([(grid.branches[:, TAP] != 0) & is_ac, shifters_of(grid)])
        self.susceptance = grid.wiring.susceptance.clip(-STIFFEST, STIFFEST)
        series = grid.case.base_mva / grid.impedances
        self._series = (series / np.maximum(abs(series) / STIFFEST, 1)).conj()
        self._own = self._series + (grid.case.base_mva * grid.end_shunts).conj()

    def power(self, variables: Matrix) -> Phasors:
        """Into each end."""
        across, (va, vb, ratio) = variables[0] - variables[1] - variables[5], variables[2:5]
        if not self.is_ac:
            return np.outer([1, -1], self.susceptance * across + 0j)
        inner, turn = np.array([va / ratio, vb]), np.exp(np.outer([1j, -1j], across))
        return np.asarray(inner**2 * self._own - inner.prod(axis=0) * self._series * turn)

    def slopes(self, variables: Matrix) -> Phasors:
        """Of `power`, by end, line and variable."""
        across, (va, vb, ratio) = variables[0] - variables[1] - variables[5], variables[2:5]
        if not self.is_ac:
            by_angle = np.outer([1, -1], self.susceptance + 0j)
            by_inner = by_vb = 0 * by_angle
        else:
            mutual = self._series * np.exp(np.outer([1j, -1j], across))
            by_angle = np.outer([-1j, 1j], va / ratio * vb) * mutual
            by_inner, by_vb = -vb * mutual, -va / ratio * mutual
            by_inner[0] += 2 * va / ratio * self._own[0]
            by_vb[1] += 2 * vb * self._own[1]
        by_va = by_inner / ratio
        return np.stack([by_angle, -by_angle, by_va, by_vb, -by_va * va / ratio, -by_angle], -1)


@dataclass
class StateEstimate:
    """Residuals and derivatives are divided by their observations' errors."""

    switching: Switching
    variables: Matrix  # by variable and line
    power: Phasors  # by end and line
    volts: Matrix  # by busbar
    converged: bool
    misfit: float  # the sum of squared residuals
    _residuals: Matrix
    _weights: Matrix
    _by_variable: csr_matrix  # not weighted
    _to_variables: csr_matrix
    _by_unknown: csr_matrix
    _factors: SuperLU

    @property
    def flows(self) -> Matrix:
        """MW from each line's first bus to its second, halfway along."""
        return np.asarray((self.power[0] - self.power[1]).real / 2)

    @property
    def values(self) -> Matrix:
        """What each meter would show."""
        return _shown(self.power, self.variables)

    @property
    def residuals(self) -> Matrix:
        return self._residuals[: self.power.size * 4].reshape(4, *self.power.shape)

    def errors(self, meters: Indices) -> Matrix:
        """The standard errors of these `values`, counted through."""
        variances = np.zeros(len(meters))
        for start in range(0, len(meters), _AT_ONCE):
            rows = self._by_variable[meters[start : start + _AT_ONCE]] @ self._to_variables
            columns = rows.toarray().T
            variances[start : start + _AT_ONCE] = (columns * self._factors.solve(columns)).sum(0)
        return np.asarray(np.sqrt(variances.clip(0)))

    def loosened(self, variables: Indices) -> tuple[Matrix, Matrix]:
        """g and S for these `variables`, counted through. If each could part from its busbar's,
        they would move by S⁻¹ g, and the misfit would fall by g' S⁻¹ g."""
        own = self._weighted_by_variable[:, variables]
        shared = (self._by_unknown.T @ own).toarray()
        return own.T @ self._residuals, (own.T @ own) - shared.T @ self._factors.solve(shared)

    @cached_property
    def _weighted_by_variable(self) -> csc_matrix:
        return (diags(self._weights) @ self._by_variable).tocsc()


def estimate(
    equations: LineEquations,
    switching: Switching,
    seen: Observations,
    start: StateEstimate | None = None,
) -> StateEstimate:
    """By Gauss and Newton."""
    unknowns = _Unknowns(equations, switching)
    state = (
        unknowns.first_guess(seen) if start is None else unknowns.from_variables(start.variables)
    )
    balanced = np.isfinite(seen.injection_errors.ravel()).nonzero()[0]
    sums, closed = _sums_at_busbars(switching)[balanced], switching.closed
    errors = np.where(closed, seen.errors, np.inf)
    weights = 1 / np.concatenate([errors.ravel(), seen.injection_errors.ravel()[balanced]])
    wanted = np.nan_to_num(np.concatenate([seen.values.ravel(), seen.injections.ravel()[balanced]]))
    longest = before = np.inf
    for _ in range(_ITERATIONS):
        variables = unknowns.variables(state)
        shown = _shown(equations.power(variables) * closed, variables).ravel()
        residuals = weights * (wanted - np.concatenate([shown, sums @ shown]))
        if longest > min(_SHORT_STEP, before / 2):
            of_meters = _derivatives(equations.slopes(variables) * closed[:, None])
            by_variable = vstack([of_meters, sums @ of_meters], "csr")
            by_unknown = diags(weights) @ by_variable @ unknowns.to_variables
            factors = _factorised(
                by_unknown.T @ by_unknown + diags(unknowns.trust + unknowns.earths)
            )
        step = factors.solve(by_unknown.T @ residuals + unknowns.trust * (unknowns.likely - state))
        before, longest = longest, float(abs(step).max())
        step /= max(longest / _LONGEST_STEP, 1) if equations.is_ac else 1
        state += step
        if not (equations.is_ac and longest > _TOLERANCE):
            break
    residuals -= by_unknown @ step
    variables, size = unknowns.variables(state), len(switching.buses)
    volts = state[size : 2 * size] if equations.is_ac else np.ones(size)
    return StateEstimate(
        switching, variables, equations.power(variables) * closed, volts,
        not equations.is_ac or longest < 100 * _TOLERANCE, float(residuals @ residuals), residuals,
        weights, by_variable, unknowns.to_variables, by_unknown, factors,
    )  # fmt: skip


class _Unknowns:
    """Each busbar's angle, then in AC its voltage, then the taps that are free."""

    def __init__(self, equations: LineEquations, switching: Switching) -> None:
        self._equations, self._switching = equations, switching
        size, free, ends = len(switching.buses), equations.free_taps, switching.ends
        held = equations.grid.set_points[switching.buses][: size * equations.is_ac]
        self._place = place = np.full((6, ends.shape[1]), -1)
        place[:2], place[4:][free] = ends, size + len(held) + np.arange(free.sum())
        place[2:4] = ends + size if equations.is_ac else -1
        self._fixed = np.vstack([np.ones((4, ends.shape[1])), equations.taps]) * (place < 0)
        self.likely = np.concatenate([np.zeros(size), held + (held == 0), equations.taps[free]])
        of_taps = np.repeat([_OF_RATIO, _OF_SHIFT], free.sum(axis=1))
        of_volts = np.where(held > 0, _OF_SET_POINT, _OF_VOLTAGE)
        self.trust = np.concatenate([np.zeros(size), of_volts**-2.0, of_taps**-2.0])
        self.earths = np.zeros(len(self.likely))
        self.earths[np.unique(switching.islands(), return_index=True)[1]] = _EARTH
        rows, shape = (place >= 0).ravel().nonzero()[0], (place.size, len(self.likely))
        self.to_variables = csr_matrix((np.ones(len(rows)), (rows, place.ravel()[rows])), shape)

    def variables(self, state: Matrix) -> Matrix:
        return np.asarray(self._fixed + (self.to_variables @ state).reshape(self._fixed.shape))

    def from_variables(self, variables: Matrix) -> Matrix:
        """The mean of those that have a value."""
        counts = (np.isfinite(variables) & self._switching.closed).ravel()
        ends = self.to_variables.T @ (1.0 * counts)
        total = self.to_variables.T @ np.where(counts, variables.ravel(), 0)
        return np.asarray(np.divide(total, ends, self.likely.copy(), where=ends > 0))

    def first_guess(self, seen: Observations) -> Matrix:
        """The metered voltages, and angles by the MW alone."""
        equations, size = self._equations, len(self._switching.buses)
        values = np.where(np.isfinite(seen.errors), seen.values, np.nan)
        state = self.from_variables(np.vstack([0 * values[MW], values[VOLTS], values[TAPS]]))
        if equations.is_ac:
            flows = np.where(np.isnan(values[MW, 0]), -values[MW, 1], values[MW, 0])
            across = np.nan_to_num(flows) / equations.susceptance + self.variables(state)[5]
            weights = self._switching.closed * np.where(np.isnan(flows), 1e-2, 1)
            weights *= abs(equations.susceptance) ** 0.5
            count = len(flows)
            lines = (self.to_variables[:count] - self.to_variables[count : 2 * count])[:, :size]
            gain = lines.T @ diags(weights) @ lines + diags(self.earths[:size])
            state[:size] = _factorised(gain).solve(lines.T @ (weights * across))
        return state


def _shown(power: Phasors, variables: Matrix) -> Matrix:
    return np.array([power.real, power.imag, variables[2:4], variables[4:]])


def _derivatives(slopes: Phasors) -> csr_matrix:
    """Of what each meter shows, by each line's variables."""
    count = slopes.shape[1]
    of_power = np.tile(np.arange(6 * count).reshape(6, count).T.ravel(), 4)
    columns = np.concatenate([of_power, np.arange(2 * count, 6 * count)])
    values = np.concatenate([slopes.real.ravel(), slopes.imag.ravel(), np.ones(4 * count)])
    starts = np.concatenate([6 * np.arange(4 * count), 24 * count + np.arange(4 * count + 1)])
    return csr_matrix((values, columns, starts), (8 * count, 6 * count))


def _sums_at_busbars(switching: Switching) -> csr_matrix:
    """From what the meters show to the MW, and then the MVAr, that leave each busbar."""
    ends, size = switching.ends.ravel(), len(switching.buses)
    rows = np.concatenate([ends, ends + size])
    return csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), (2 * size, 4 * len(ends)))


def _factorised(gain: csr_matrix) -> SuperLU:
    options = {"SymmetricMode": True}
    return splu(gain.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options)
