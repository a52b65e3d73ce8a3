"""The cascades of many outages, side by side, each with its own open lines and islands.

Buses are removed by star-mesh transforms, in an order that is planned once. Buses that do not
touch go in one level, so a state costs a column of numpy's work and no factorisation of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from launcher.grid.balance import ROUNDING, Dispatch
from launcher.grid.case import Indices, Mask, Matrix

# So that a series capacitor cannot cancel a line exactly, and pass for the end of an island.
_DETUNING = 1 + 1e-10
# A level takes buses with up to this many times the fewest links: fewer levels, a little more fill.
_DEGREE_SLACK = 1.5
# A matrix with no more cells than this multiplies faster than scipy can be called.
_SMALL = 1500
# Lines times cascades in one batch. More would fall out of the processor's cache.
_CELLS_AT_ONCE = 300_000
_FEWEST_AT_ONCE = 48


class _Sum(NamedTuple):
    """Adds rows of terms into some rows of an array."""

    rows: Indices
    matrix: csr_matrix | Matrix | None  # None if each term has a row of its own

    @classmethod
    def into(cls, targets: list[int] | Indices) -> "_Sum":
        rows, inverse = np.unique(np.array(targets, np.intp), return_inverse=True)
        if len(rows) == len(targets):
            return cls(np.array(targets, np.intp), None)
        return cls(rows, _quickest(_adding(inverse, len(rows))))

    def add(self, array: Matrix, terms: Matrix) -> None:
        """Spoils `terms`."""
        sums = terms if self.matrix is None else self.matrix @ terms
        sums += array.take(self.rows, 0)
        array[self.rows] = sums


class _Level(NamedTuple):
    buses: slice
    links: slice  # from those buses to later ones
    owner: Indices  # of each link, within the level
    other: Indices
    by_owner: csr_matrix | Matrix
    to_others: _Sum
    pairs: Indices  # of links with one owner
    to_meshes: _Sum


class KronReduction:
    def __init__(self, ends: Indices, size: int, susceptance: Matrix) -> None:
        stars = _stars_by_level(ends, size)
        self._order = np.array([bus for level in stars for bus in level], np.intp)
        place = np.argsort(self._order).tolist()
        slot: dict[tuple[int, int], int] = {}
        for bus, others in (star for level in stars for star in level.items()):
            for other in others:
                slot[bus, other] = slot[other, bus] = len(slot) // 2
        self._levels: list[_Level] = []
        buses = links = slice(0, 0)
        for level in stars:
            owner = np.repeat(np.arange(len(level)), [len(each) for each in level.values()])
            buses = slice(buses.stop, buses.stop + len(level))
            links = slice(links.stop, links.stop + len(owner))
            others_at = np.array([place[x] for each in level.values() for x in each], np.intp)
            meshes = [(bus, *pair) for bus, each in level.items() for pair in combinations(each, 2)]
            pairs = np.array([(slot[bus, a], slot[bus, b]) for bus, a, b in meshes], np.intp)
            self._levels.append(
                _Level(
                    buses,
                    links,
                    owner,
                    others_at,
                    _quickest(_adding(owner, len(level))),
                    _Sum.into(others_at),
                    (pairs.reshape(-1, 2) - links.start).T.copy(),
                    _Sum.into([slot[a, b] for _, a, b in meshes]),
                )
            )
        # A line from a bus to itself goes to a spare slot.
        slots = np.array([slot.get((a, b), links.stop) for a, b in ends.tolist()], np.intp)
        susceptance = np.where(susceptance < 0, susceptance * _DETUNING, susceptance)
        self._weights = _adding(slots, links.stop + 1, susceptance)
        a, b = np.array(place, np.intp)[ends.T]
        self._leaving = _adding(a, size) - _adding(b, size)
        # Once it has freed so large a block, glibc stops handing ours back to the kernel at each
        # step, which took a quarter of the time.
        np.empty(30 << 20, np.uint8)
        self._flows = csr_matrix(self._leaving.T.multiply(susceptance[:, None]))

    def in_order(self, by_bus: Matrix) -> Matrix:
        """As `settle` takes generation and demand."""
        return by_bus[self._order]

    def settle(self, closed: Mask, generation: Matrix, demand: Matrix, offsets: Matrix) -> Matrix:
        """The flows, by line and state. Cuts each island's generation or demand back in place.

        `offsets` is what each line carries with no angle across it.
        """
        is_on = closed.astype(float)
        shares, fixed = self._weights @ is_on, offsets[:, None] * is_on
        gathered = [generation.copy(), demand.copy()]
        if offsets.any():
            gathered.append(self._leaving @ fixed)
        pivots = self._eliminate(shares, gathered)
        # An island's last bus has no link left, and has gathered all of the island's power.
        last, (supply, load, *shifted) = np.flatnonzero(pivots == 0), gathered
        made, taken, surplus = supply.take(last), load.take(last), np.zeros(supply.shape)
        surplus.put(last, (made - taken) / np.maximum(np.maximum(made, taken), 1e-300))
        self._hand_back(surplus, shares)
        for power, at_bus, cut in ((generation, supply, surplus), (demand, load, -surplus)):
            kept = 1 - cut
            kept.clip(0, 1, out=kept)
            power *= kept
            at_bus *= kept
        angles = supply
        for each in (load, *shifted):
            angles -= each
        pivots.put(last, np.inf)
        angles /= pivots
        self._hand_back(angles, shares)
        flows: Matrix = self._flows @ angles
        flows *= is_on
        flows += fixed
        return flows

    def _eliminate(self, links: Matrix, powers: list[Matrix]) -> Matrix:
        """Turns each link's weight into its share of its bus's, and returns the buses' weights."""
        pivots = np.empty(powers[0].shape)
        for level in self._levels:
            weights = links[level.links]
            pivots[level.buses] = pivot = level.by_owner @ weights
            meshes = weights.take(level.pairs[1], 0)
            pivot += pivot == 0
            weights /= pivot.take(level.owner, 0)
            meshes *= weights.take(level.pairs[0], 0)
            level.to_meshes.add(links, meshes)
            for power in powers:
                passed = power[level.buses].take(level.owner, 0)
                passed *= weights
                level.to_others.add(power, passed)
        return pivots

    def _hand_back(self, values: Matrix, shares: Matrix) -> None:
        for level in reversed(self._levels):
            terms = values.take(level.other, 0)
            terms *= shares[level.links]
            values[level.buses] += level.by_owner @ terms


def _adding(targets: Indices, rows: int, factors: Matrix | None = None) -> csr_matrix:
    terms = np.ones(len(targets)) if factors is None else factors
    return csr_matrix((terms, (targets, np.arange(len(targets)))), (rows, len(targets)))


def _quickest(matrix: csr_matrix) -> csr_matrix | Matrix:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _SMALL else matrix


def _stars_by_level(ends: Indices, size: int) -> list[dict[int, list[int]]]:
    """Each bus, with those that it touches when its turn comes. The fewest links go first."""
    touching: dict[int, set[int]] = {bus: set() for bus in range(size)}
    for a, b in ends.tolist():
        if a != b:
            touching[a].add(b)
            touching[b].add(a)
    levels = []
    while touching:
        by_degree = sorted(touching, key=lambda bus: len(touching[bus]))
        most = _DEGREE_SLACK * len(touching[by_degree[0]]) + 2
        level: dict[int, list[int]] = {}
        touched: set[int] = set()
        for bus in by_degree:
            if bus not in touched and len(touching[bus]) <= most:
                others = touching.pop(bus)
                level[bus] = sorted(others)
                touched |= others
                for other in others:
                    touching[other] |= others
                    touching[other] -= {bus, other}
        levels.append(level)
    return levels


class Ending(NamedTuple):
    trial: int
    lost: float  # share of the demand
    # The same lines trip in the same order at every scale between these.
    lowest_scale: float
    highest_scale: float
    tripped_in: Indices  # by line: the step, from 1, or 0 if it did not trip


@dataclass(frozen=True)
class Cascades:
    elimination: KronReduction
    closed: Mask
    dispatch: Dispatch
    offsets: Matrix
    limits: Matrix

    def run(self, outages: Indices, scales: Matrix, enough: float = 1.0) -> Iterator[Ending]:
        """Each outage, with all flows times its scale. One that has lost over `enough` stops."""
        width = max(_CELLS_AT_ONCE // len(self.closed), _FEWEST_AT_ONCE)
        demand = max(self.dispatch.demand.sum(), ROUNDING)
        running, begun = self._begin(outages, np.arange(0)), 0
        while begun < len(outages) or len(running.trial):
            joining = np.arange(begun, min(begun + width - len(running.trial), len(outages)))
            if len(joining):
                running, begun = running.beside(self._begin(outages, joining)), joining[-1] + 1
            powers = running.generation, running.demand
            flows = self.elimination.settle(running.closed, *powers, self.offsets)
            loadings = np.abs(flows, out=flows)
            loadings *= 1 / (self.limits[:, None] * (1 + ROUNDING))
            lost = (1 - running.demand.sum(axis=0) / demand).clip(0)
            trips = loadings > np.where(lost <= enough, 1 / scales[running.trial], np.inf)
            running.note(trips, loadings, lost <= enough)
            goes_on = np.asarray(trips.any(axis=0))
            for at in (~goes_on).nonzero()[0]:
                bounds = 1 / running.least_tripped[at], 1 / running.most_held[at]
                yield Ending(running.trial[at], lost[at], *bounds, running.tripped_in[:, at])
            running = _Running._make(each.compress(goes_on, axis=-1) for each in running)

    def _begin(self, outages: Indices, trials: Indices) -> "_Running":
        def columns(values: Matrix) -> Matrix:
            return np.repeat(self.elimination.in_order(values)[:, None], len(trials), axis=1)

        closed = np.repeat(self.closed[:, None], len(trials), axis=1)
        closed[outages[trials], np.arange(len(trials))] = False
        return _Running(
            trials,
            np.zeros(len(trials), np.int16),
            np.full(len(trials), np.inf),
            np.full(len(trials), ROUNDING),
            closed,
            np.zeros(closed.shape, np.int16),
            columns(self.dispatch.generation),
            columns(self.dispatch.demand),
        )


class _Running(NamedTuple):
    """The last axis of each is the cascade."""

    trial: Indices
    step: Indices
    least_tripped: Matrix  # the lowest loading of a line that has tripped
    most_held: Matrix  # and the highest of one that has not
    closed: Mask
    tripped_in: Indices
    generation: Matrix
    demand: Matrix

    def beside(self, other: "_Running") -> "_Running":
        return _Running._make(np.concatenate(x, axis=-1) for x in zip(self, other, strict=True))

    def note(self, trips: Mask, loadings: Matrix, counts: Mask) -> None:
        lines, at = np.divmod(np.flatnonzero(trips), trips.shape[1])
        self.step[:] += 1
        self.tripped_in[lines, at] = self.step[at]
        self.closed[lines, at] = False
        np.minimum.at(self.least_tripped, at, loadings[lines, at])
        loadings[lines, at] = 0
        np.maximum(self.most_held, loadings.max(axis=0) * counts, out=self.most_held)
