"""The cascades of many outages, side by side, each with its own open lines and islands.

Buses are removed by star-mesh transforms, in an order that is planned once. Buses that do not
touch go in one level, so a state costs a column of numpy's work and no factorisation of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from launcher.grid.balance import ROUNDING, Dispatch
from launcher.grid.case import Indices, Mask, Matrix, cells_of
from launcher.grid.contingencies import ContingencyList

# So that a series capacitor cannot cancel a line exactly, and pass for the end of an island.
_DETUNING = 1 + 1e-10
# A level takes buses with up to this many times the fewest links: fewer levels, a little more fill.
_DEGREE_SLACK = 1.5
# A matrix with no more cells than this multiplies faster than scipy can be called.
_SMALL = 1500
# Lines times cascades in one batch. More would fall out of the processor's cache.
_CELLS_AT_ONCE = 300_000
_FEWEST_AT_ONCE = 48
# Parallel circuits trip together, whatever the rounding.
_ALIKE = 1 - 1e-7


class _Level(NamedTuple):
    """Each draws on what earlier levels have left, so that all it writes is contiguous."""

    buses: slice
    links: slice  # from those buses to later ones
    meshes: slice  # one for each pair of links with one owner
    owner: Indices  # of each link, within the level
    other: Indices
    pairs: Indices
    by_owner: csr_matrix | Matrix
    from_links: csr_matrix  # into its buses
    from_meshes: csr_matrix  # into its links


class KronReduction:
    def __init__(self, ends: Indices, size: int, susceptance: Matrix) -> None:
        stars = _stars_by_level(ends, size)
        self._order = np.array([bus for level in stars for bus in level], np.intp)
        place = np.argsort(self._order)
        slot: dict[tuple[int, int], int] = {}
        meshed: list[tuple[int, int, int]] = []
        for bus, others in (star for level in stars for star in level.items()):
            meshed += [(bus, *pair) for pair in combinations(others, 2)]
            for other in others:
                slot[bus, other] = slot[other, bus] = len(slot) // 2
        far = place[[other for level in stars for each in level.values() for other in each]]
        triangles = [(slot[bus, a], slot[bus, b], slot[a, b]) for bus, a, b in meshed]
        sides = np.array(triangles, np.intp).reshape(-1, 3).T
        from_links, from_meshes = _adding(far, size), _adding(sides[2], len(far))
        self._levels: list[_Level] = []
        buses = links = meshes = slice(0, 0)
        for level in stars:
            degrees = np.array([len(each) for each in level.values()])
            buses = slice(buses.stop, buses.stop + len(level))
            links = slice(links.stop, links.stop + int(degrees.sum()))
            meshes = slice(meshes.stop, meshes.stop + int(degrees @ (degrees - 1)) // 2)
            owner, pairs = np.arange(len(level)).repeat(degrees), sides[:2, meshes] - links.start
            sums = _quickest(_adding(owner, len(level))), from_links[buses], from_meshes[links]
            self._levels.append(_Level(buses, links, meshes, owner, far[links], pairs, *sums))
        # A line from a bus to itself goes to a spare slot.
        slots = np.array([slot.get((a, b), links.stop) for a, b in ends.tolist()], np.intp)
        susceptance = np.where(susceptance < 0, susceptance * _DETUNING, susceptance)
        self._weights = _adding(slots, links.stop + 1, susceptance)
        a, b = place[ends.T]
        self._leaving = _adding(a, size) - _adding(b, size)
        # Once it has freed so large a block, glibc stops handing ours back to the kernel at each
        # step, which took a quarter of the time.
        np.empty(30 << 20, np.uint8)
        self._flows = csr_matrix(self._leaving.T.multiply(susceptance[:, None]))

    def in_order(self, by_bus: Matrix) -> Matrix:
        """As `settle` takes generation and demand."""
        return by_bus[self._order]

    def settle(
        self,
        closed: Mask,
        generation: Matrix,
        demand: Matrix,
        offsets: Matrix,
        capacity: Matrix | None = None,
    ) -> Matrix:
        """The flows, by line and state. Balances each island in place, as `shed` does.

        `offsets` is what each line carries with no angle across it.
        """
        is_on = closed.astype(float)
        shares, fixed = self._weights @ is_on, offsets[:, None] * is_on
        pivots = self._eliminate(shares)
        last = np.flatnonzero(pivots == 0)  # an island's last bus has no link left
        numbers = np.zeros(pivots.shape)
        numbers.put(last, np.arange(len(last)))
        self._hand_back(numbers, shares)
        islands = np.rint(numbers, numbers).clip(0, len(last), numbers).astype(np.intp)
        _balance(islands, generation, demand, capacity)
        angles = generation - demand
        angles -= self._leaving @ fixed
        self._gather(angles, shares)
        pivots.put(last, np.inf)
        angles /= pivots
        self._hand_back(angles, shares)
        flows: Matrix = self._flows @ angles
        flows *= is_on
        flows += fixed
        return flows

    def _eliminate(self, links: Matrix) -> Matrix:
        """Turns each link's weight into its share of its bus's, and returns the buses' weights."""
        pivots = np.empty((len(self._order), links.shape[1]))
        meshes = np.empty((self._levels[-1].meshes.stop, links.shape[1]))
        for level in self._levels:
            weights = links[level.links]
            if level.meshes.start:
                weights += level.from_meshes @ meshes
            pivots[level.buses] = pivot = level.by_owner @ weights
            made = weights.take(level.pairs[1], 0, meshes[level.meshes], "clip")
            pivot += pivot == 0
            weights /= pivot.take(level.owner, 0)
            made *= weights.take(level.pairs[0], 0)
        return pivots

    def _gather(self, powers: Matrix, shares: Matrix) -> None:
        passed = np.empty((self._levels[-1].links.stop, powers.shape[1]))
        for level in self._levels:
            own = powers[level.buses]
            if level.links.start:
                own += level.from_links @ passed
            np.multiply(own.take(level.owner, 0), shares[level.links], passed[level.links])

    def _hand_back(self, values: Matrix, shares: Matrix) -> None:
        for level in reversed(self._levels):
            terms = values.take(level.other, 0)
            terms *= shares[level.links]
            values[level.buses] += level.by_owner @ terms


def _balance(islands: Indices, generation: Matrix, demand: Matrix, capacity: Matrix | None) -> None:
    """In place. No two states share an island's number."""

    def total(power: Matrix) -> Matrix:
        return np.asarray(np.bincount(islands.ravel(), power.ravel()), float)

    made, taken = total(generation), total(demand)
    if capacity is not None:
        reserves = capacity - generation
        called = ((taken - made) / (room := total(reserves)).clip(ROUNDING)).clip(0, 1)
        reserves *= called.take(islands)
        generation += reserves
        made += called * room
    served = np.minimum(made, taken).clip(0)
    generation *= (served / made.clip(ROUNDING)).take(islands)
    demand *= (served / taken.clip(ROUNDING)).take(islands)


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
    # The same lines trip in the same order at every scale between these, but for the reserves.
    lowest_scale: float
    highest_scale: float
    tripped_in: Indices  # by line: the step, from 1, or 0 if it did not trip


def next_level(level: Matrix | float, highest: Matrix | float) -> Matrix:
    """The loading from which lines trip next, if the highest is an overload.

    As with inverse-time relays, the most overloaded line goes first. Any that then carry at least
    as much go together, and only when there is none does the next most overloaded follow.
    """
    return np.asarray(np.minimum(level, highest * _ALIKE))


@dataclass(frozen=True)
class Cascades:
    elimination: KronReduction
    closed: Mask
    dispatch: Dispatch
    offsets: Matrix
    limits: Matrix
    listed: ContingencyList | None = None  # if there are other outages than those of lines

    def run(self, outages: Indices, scales: Matrix, enough: float = 1.0) -> Iterator[Ending]:
        """Each outage, with all flows times its scale. One that has lost over `enough` stops."""
        running, begun, width = self._begin(outages, scales, np.arange(0)), 0, self._width
        while begun < len(outages) or len(running.trial):
            joining = np.arange(begun, min(begun + width - len(running.trial), len(outages)))
            if len(joining):
                running = running.beside(self._begin(outages, scales, joining))
                begun = joining[-1] + 1
            loadings, lost = self._settle(running)
            highest = loadings.max(axis=0) * (lost <= enough)
            goes_on = highest * scales[running.trial] > 1
            for at in (~goes_on).nonzero()[0]:
                bounds = _ALIKE / running.level[at], 1 / max(highest[at], ROUNDING)
                yield Ending(running.trial[at], lost[at], *bounds, running.tripped_in[:, at].copy())
            running.trip(loadings, highest)
            if not goes_on.all():
                running = _Running._make(each.compress(goes_on, axis=-1) for each in running)

    def overloads(self, outages: Indices, scale: float) -> Matrix:
        """By outage, the MW that are lost or over some limit before anything else has tripped."""
        found, scales = [np.zeros(0)], np.full(len(outages), scale)
        for start in range(0, len(outages), self._width):
            trials = np.arange(len(outages))[start : start + self._width]
            loadings, lost = self._settle(self._begin(outages, scales, trials))
            over = self.limits @ (loadings - 1 / scale).clip(0)
            found.append(over + lost * self._demand_mw)
        return np.concatenate(found)

    @cached_property
    def _counts(self) -> Matrix:
        """By bus, in order: 1 where a loss of demand does."""
        own = self.listed.own_buses if self.listed else True
        return self.elimination.in_order(own * np.ones(len(self.dispatch.demand)))

    @cached_property
    def _demand_mw(self) -> float:
        return max(float(self._counts @ self.elimination.in_order(self.dispatch.demand)), ROUNDING)

    @property
    def _width(self) -> int:
        return max(_CELLS_AT_ONCE // len(self.closed), _FEWEST_AT_ONCE)

    def _settle(self, running: "_Running") -> tuple[Matrix, Matrix]:
        """The loadings, and the share of demand that is lost."""
        powers = running.generation, running.demand
        flows = self.elimination.settle(running.closed, *powers, self.offsets, running.capacity)
        loadings = np.abs(flows, out=flows)
        loadings *= 1 / (self.limits[:, None] * (1 + ROUNDING))
        return loadings, (running.wanted - self._counts @ running.demand).clip(0) / self._demand_mw

    def _begin(self, outages: Indices, scales: Matrix, trials: Indices) -> "_Running":
        """In place of the flows growing, the limits and the capacities shrink."""
        chosen, listed = outages[trials], self.listed
        closed = np.repeat(self.closed[:, None], len(trials), axis=1)
        for column, outage in enumerate(chosen.tolist()):
            closed[[*listed[outage].lines] if listed else outage, column] = False
        powers = listed.powers_after(chosen) if listed else self.dispatch.columns(len(trials))
        generation, demand, capacity = map(self.elimination.in_order, powers)
        if self.dispatch.capacity is not None:
            capacity = np.maximum(capacity / scales[trials], generation)
        return _Running(
            trials,
            np.zeros(len(trials), np.int16),
            np.full(len(trials), np.inf),
            closed,
            np.zeros(closed.shape, np.int16),
            self._counts @ demand,
            generation,
            demand,
            capacity,
        )


class _Running(NamedTuple):
    """The last axis of each is the cascade."""

    trial: Indices
    step: Indices
    level: Matrix  # the lowest loading at which lines have tripped
    closed: Mask
    tripped_in: Indices
    wanted: Matrix  # the demand that counts, at first
    generation: Matrix
    demand: Matrix
    capacity: Matrix

    def beside(self, other: "_Running") -> "_Running":
        return _Running._make(np.concatenate(x, axis=-1) for x in zip(self, other, strict=True))

    def trip(self, loadings: Matrix, highest: Matrix) -> None:
        self.level[:] = next_level(self.level, highest)
        self.step[:] += 1
        lines, at = cells_of(loadings >= self.level)
        self.tripped_in[lines, at] = self.step[at]
        self.closed[lines, at] = False
