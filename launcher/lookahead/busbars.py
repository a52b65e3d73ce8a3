"""Topology processing: which line ends are on which busbar, by signals or by the flows."""

from typing import NamedTuple

import numpy as np
from pypower.idx_bus import PD

from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.flow import Grid
from launcher.lookahead.least_squares import StateEstimate, Switching

# With more ends, only the cuts of their order by angle are tried.
_ALL_CUTS_UP_TO = 13
# As standard errors: how far two busbars of one station may be apart, in radians and in p.u.
_APART = np.array([0.5, 0.05])
_MOST_DEMAND = 2.0  # times a bus's share of the present demand
# Errors in the model's impedances can open this share of the widest angle across a line there.
# It is less where the residuals all round show that they are small.
_OF_IMPEDANCES, _OF_GOOD_IMPEDANCES = 0.12, 0.025
_BETTER_THAN_A_LINE = 5.0
_BALANCE_ERRORS, _CLEARLY_MORE = 4, 1.15
_RARITY_OF_LONE = 20.0  # taken off the gain of a split that leaves one line by itself


class Split(NamedTuple):
    gain: float  # by which the misfit would fall
    bus: int
    ends: Indices  # that go to another busbar, counted through by end and line
    moved_share: float  # of its limit: the most that the split changes a line's flow by


class BusBalance:
    """What a busbar's lines may carry off in all, by the load and plant that its bus has."""

    def __init__(self, grid: Grid, level: float, flows: Matrix, errors: Matrix) -> None:
        """`flows` and their `errors` are by end and line. An unread one's error is infinite."""
        self._flows, self._variances = flows.ravel(), errors.ravel() ** 2
        # A negative load stands for a neighbouring grid, and may turn round.
        beyond = _MOST_DEMAND * (-grid.case.bus[:, PD]).clip(0)
        self._lowest = -_MOST_DEMAND * max(level, 1) * grid.demand - beyond
        self._highest = grid.installed + beyond

    def allows(self, bus: int, ends: Indices, cuts: Mask) -> Mask:
        """For each way to take some of these `ends` of one busbar to another."""
        total, slack = self._flows[ends].sum(), self._slack(ends)
        low, high = min(self._lowest[bus], total), max(self._highest[bus], total)
        sides = np.array([moved := cuts @ self._flows[ends], total - moved])
        return np.asarray(((low - slack <= sides) & (sides <= high + slack)).all(axis=0))

    def leaves_one_bare(self, ends: Indices, cuts: Mask) -> Mask:
        """One of the two busbars would need no load or plant."""
        moved, total = cuts @ self._flows[ends], self._flows[ends].sum()
        slack = np.nan_to_num(self._slack(ends), posinf=-1)
        return np.asarray(np.minimum(abs(moved), abs(total - moved)) <= slack)

    def _slack(self, ends: Indices) -> float:
        return float(_BALANCE_ERRORS * self._variances[ends].sum() ** 0.5)


def signalled_sections(
    grid: Grid, closed: Mask, busbars: Indices, balance: BusBalance
) -> tuple[Indices, list[int]]:
    """As `Switching.of` takes them. And the buses whose busbars exchange power all the same."""
    buses, told = grid.ends.T.ravel(), (busbars * closed).ravel()
    sections, coupled = np.zeros(len(told), np.intp), []
    pairs = np.unique(np.array([buses, told])[:, told > 0], axis=1)[0]
    for bus in np.unique(pairs[1:][np.diff(pairs) == 0]).tolist():
        ends = ((buses == bus) & np.tile(closed, 2)).nonzero()[0]
        numbers, counts = np.unique(told[ends][told[ends] > 0], return_counts=True)
        cuts = told[ends] == numbers[np.argsort(-counts, kind="stable")[1:], None]
        if (told[ends] < 0).any() or balance.allows(bus, ends, cuts).all():
            sections[ends] = np.arange(1, len(cuts) + 1) @ cuts
        else:
            coupled.append(bus)
    return sections.reshape(2, -1), coupled


def parting_gains(found: StateEstimate, ends: Indices, is_ac: bool) -> tuple[Matrix, Matrix]:
    """For each of these ends by itself: the gain if it left its busbar, and how far, in p.u."""
    return _gains(*_loosened(found, ends, is_ac), np.identity(len(ends), bool))


def best_split(
    found: StateEstimate,
    busbar: int,
    balance: BusBalance,
    stiffness: Matrix,
    is_ac: bool,
    scale: float | None,
) -> Split | None:
    """`stiffness` is by line: the share of its limit that it carries for each radian. A slight
    split counts only with `scale`, the squared residuals over the usual ones."""
    switching, count = found.switching, len(stiffness)
    ends = ((switching.ends == busbar) & switching.closed).ravel().nonzero()[0]
    if len(ends) < (2 if is_ac else 4):
        return None
    pulls, stiffnesses = _loosened(found, ends, is_ac)
    cuts, bus = _cuts(pulls[0], stiffnesses[0, :, 0]), int(switching.buses[busbar])
    gains, angles = _gains(pulls, stiffnesses, cuts)
    # One line alone on a busbar looks like a wrong impedance, unless the MVAr bear it out.
    is_lone = np.minimum(cuts.sum(axis=1), (~cuts).sum(axis=1)) == 1
    is_bare = balance.leaves_one_bare(ends, cuts)
    is_allowed = balance.allows(bus, ends, cuts) & (~is_lone | (is_ac & is_bare))
    # By MW alone, so does any split that one line would explain about as well.
    of_one_line = gains[is_lone].max(initial=0)
    is_allowed &= is_ac | (gains > _CLEARLY_MORE * of_one_line)
    lines = ends % count
    across = abs(found.variables[0] - found.variables[1] - found.variables[5])[lines]
    least = np.full(len(cuts), _OF_IMPEDANCES)
    if scale:
        is_telling = gains > of_one_line + _BETTER_THAN_A_LINE * scale
        least[is_telling] = min(_OF_GOOD_IMPEDANCES * scale, _OF_IMPEDANCES)
    is_allowed &= angles > least * across.max()
    if not is_allowed.any():
        return None
    gains = gains - _RARITY_OF_LONE * is_lone
    best = np.where(is_allowed, gains, -np.inf).argmax()
    cut = cuts[best] if 2 * cuts[best].sum() <= len(ends) else ~cuts[best]
    moved = abs(angles[best]) * stiffness[ends[cut] % count].max()
    return Split(float(gains[best]), bus, ends[cut], float(moved))


def _loosened(found: StateEstimate, ends: Indices, is_ac: bool) -> tuple[Matrix, Matrix]:
    """With an axis before each end's, for its angle and in AC its voltage."""
    kinds, size = 1 + is_ac, len(ends)
    variables = ends + found.power.size * np.arange(kinds)[:, None]
    pulls, stiffnesses = map(np.asarray, found.loosened(variables.ravel()))
    return pulls.reshape(kinds, size), stiffnesses.reshape(kinds, size, kinds, size)


def _gains(pulls: Matrix, stiffnesses: Matrix, cuts: Mask) -> tuple[Matrix, Matrix]:
    kinds, chosen = len(pulls), 1.0 * cuts
    pull = chosen @ pulls.T
    stiffness = (np.tensordot(chosen, stiffnesses, (1, 1)) * chosen[:, None, None]).sum(axis=-1)
    moves = np.linalg.solve(stiffness + np.diag(_APART[:kinds] ** -2), pull[..., None])[..., 0]
    return (pull * moves).sum(axis=1), np.linalg.norm(moves, axis=1)


def _cuts(pulls: Matrix, stiffnesses: Matrix) -> Mask:
    if (size := len(pulls)) <= _ALL_CUTS_UP_TO:
        return (np.arange(1, 1 << size - 1)[:, None] >> np.arange(size) & 1).astype(bool)
    angles = np.linalg.solve(stiffnesses + np.identity(size) * _APART[0] ** -2, pulls)
    return np.asarray(angles > np.sort(angles)[:-1, None])


def lines_by_busbar(switching: Switching) -> dict[int, list[list[int]]]:
    """For each bus that is split."""
    found = {}
    for bus in np.unique(switching.buses[np.bincount(switching.buses)[switching.buses] > 1]):
        at = [
            (switching.ends == x) & switching.closed for x in (switching.buses == bus).nonzero()[0]
        ]
        if len(lines := [x.any(axis=0).nonzero()[0].tolist() for x in at if x.any()]) > 1:
            found[int(bus)] = lines
    return found
