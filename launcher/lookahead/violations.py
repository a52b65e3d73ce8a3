"""The N-1 table: what each outage overloads, and which voltages it takes out of their range."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags

from launcher.console.parallel import usable_cores
from launcher.grid.ac_outages import AcOutages
from launcher.grid.case import Indices, Mask, Matrix, cells_of
from launcher.grid.many_solves import Columns
from launcher.lookahead.base_case import BaseCase

# An outage is listed only with what it makes this much worse: a loading, and a voltage in p.u.
_WORSE_LOADING, _WORSE_VOLTAGE = 0.01, 0.005
_WORSE_OVERLOAD = 0.03  # of a line that is overloaded already
_VOLTAGE_ROUNDING = 5e-4  # a set point may be at the limit itself
# The first step is linear, so a change may be this share larger than it says.
_ALLOWANCE = 0.3
# It is not believed at all if a voltage moves this much, or if a machine's gives this much.
_LARGE_MOVE, _LARGE_GIVE = 0.025, 0.002
# Nor if the angles move apart by this much, in radians. Voltages sag with its square.
_WIDE_ANGLE = 0.12
# The few that need more steps go on together, so that no batch waits for one.
_FIRST_STEPS, _MORE_STEPS = 4, 20
_NEARLY_FULL = 0.7
_BATCHES_FOR_A_CORE = 3


class Violation(NamedTuple):
    outage: int | None  # None if it is so already
    place: int  # a line or a bus
    value: float  # a share of the continuous limit, or a voltage in p.u.
    before: float
    excess: float


class ViolationTable:
    """Each list has the worst first. Only one's own lines and buses are watched."""

    def __init__(self, bases: Sequence[BaseCase]) -> None:
        """One for each island."""
        self._situation = situation = bases[0].situation
        self._watched = situation.own_lines & ~situation.unwatched
        self.overloads: list[Violation] = []
        self.voltages: list[Violation] = []
        self.unsolved: list[int] = []
        # By outage: a bound on any line's share of its emergency rating, be it watched or not.
        self.strains: Matrix = np.zeros(len(situation.contingencies))
        for base in bases:
            self._study(base)
        for each in (self.overloads, self.voltages):
            each.sort(key=lambda x: (-x.excess, x.outage or 0, x.place))
        self.unsolved = sorted(set(self.unsolved))

    def __len__(self) -> int:
        return len(self.overloads) + len(self.voltages) + len(self.unsolved)

    def _study(self, base: BaseCase) -> None:
        listed = self._situation.contingencies
        studied = listed.studied & listed.within(base.island)
        if not base.is_solved:
            self._study_in_dc(base.island, studied.nonzero()[0])
            return
        before = base.loadings(base.flows), base.voltages.sizes * base.island
        self._note_loadings(None, before[0][:, None], before[0])
        self._note_voltages(None, before[1][:, None], before[1])
        try:
            left = self._study_in_batches(base, studied, *before)
        except (RuntimeError, np.linalg.LinAlgError):  # a singular matrix; Newton may yet cope
            left = studied.nonzero()[0]
        for outage in left.tolist():
            if found := base.solved_after(outage):
                self._note_loadings([outage], found[0][:, None], before[0])
                self._note_voltages([outage], found[1][:, None], before[1])
            else:
                self.unsolved.append(outage)

    def _study_in_batches(
        self, base: BaseCase, studied: Mask, loadings: Matrix, sizes: Matrix
    ) -> Indices:
        """Returns the outages that need a power flow of their own."""
        listed = self._situation.contingencies
        outages = AcOutages(base.newton, listed, base.island, base.voltages, base.conditions)
        screen, reached = _LinearScreen(outages, base, loadings), dict[int, Columns]()

        def unsolved(batch: Indices, iterations: int, start: Columns) -> Indices:
            found = outages.solve(batch, iterations, start, iterations == _FIRST_STEPS)
            solved = found.is_solved
            reached.update(zip(batch[~solved].tolist(), found.state.T[~solved], strict=True))
            self._note_loadings(batch.tolist(), base.loadings(found.flows) * solved, loadings)
            self._note_voltages(batch.tolist(), found.sizes * solved, sizes)
            return batch[~solved]

        def begin(batches: Sequence[Indices]) -> Iterator[Indices]:
            for suspects, steps in screen.suspects(batches):
                yield unsolved(suspects, _FIRST_STEPS, steps)

        def go_on(batches: Sequence[Indices]) -> Iterator[Indices]:
            for batch in batches:
                yield unsolved(batch, _MORE_STEPS, np.stack([reached[x] for x in batch], axis=1))

        left = (studied & outages.batched).nonzero()[0]
        for work in (begin, go_on):
            left = _on_every_core(work, outages.batches(left))
        self.strains = np.maximum(self.strains, screen.strains)
        return np.concatenate([left, (studied & ~outages.batched).nonzero()[0]])

    def _study_in_dc(self, island: Mask, outages: Indices) -> None:
        situation = self._situation
        per_mva = island[situation.grid.ends[:, 0]] / situation.limits
        mvar = 0 if situation.mvar is None else situation.mvar
        before = np.hypot(situation.flows, mvar) * per_mva
        self._note_loadings(None, before[:, None], before)
        for outage in outages.tolist():
            flows = situation.flows_after(outage)
            loadings = np.hypot(flows, mvar) * per_mva * (flows != 0)
            self._note_loadings([outage], loadings[:, None], before)

    def _note_loadings(self, outages: list[int] | None, after: Columns, before: Matrix) -> None:
        """`after` is by line and outage."""
        if not after.size:
            return
        least = notably_over(before) if outages else 0 * before
        which, strains = outages or slice(None), after / self._situation.emergency[:, None]
        self.strains[which] = np.fmax(self.strains[which], strains.max(axis=0))
        lines, at = cells_of(after > least[:, None].astype(after.dtype))
        values = after[lines, at].astype(float)
        excess = (values - 1) * self._watched[lines]
        self.overloads += _violations(outages, at, lines, values, before, excess)

    def _note_voltages(self, outages: list[int] | None, after: Columns, before: Matrix) -> None:
        """A bus that is cut off has 0."""
        moved = abs(after - before[:, None].astype(after.dtype)) > _WORSE_VOLTAGE
        buses, at = cells_of((after > 0) & (moved | (not outages)))
        values, then = after[buses, at].astype(float), before[buses]
        low, high = self._situation.grid.operating.voltages[:, buses]
        excess = np.maximum((low - values) * (values <= then), (values - high) * (values >= then))
        excess *= self._situation.own_buses[buses] & (excess > _VOLTAGE_ROUNDING)
        self.voltages += _violations(outages, at, buses, values, before, excess)


class _LinearScreen:
    """Picks the outages whose first step comes near to some limit."""

    def __init__(self, outages: AcOutages, base: BaseCase, loadings: Matrix) -> None:
        self._outages, self._base, self._least = outages, base, notably_over(loadings)
        self.strains = np.zeros(len(base.situation.contingencies))  # of those that are passed over
        situation, flows = base.situation, base.metered_flows
        worse = np.where(abs(flows[0]) >= abs(flows[1]), flows[0], -flows[1])
        worse = np.where(situation.grid.unrated, (flows[0] - flows[1]) / 2, worse)
        per_mva = np.outer([1, 1], 1 / situation.limits)
        per_mva[1, situation.grid.unrated] = 0
        self._now = np.array([worse.real, worse.imag]) * per_mva
        real = outages.flow_slopes.dtype
        self._slopes = (diags(per_mva.ravel()) @ outages.flow_slopes).astype(real)
        # What a machine cannot give may all come over any one of its lines.
        lines, buses = np.arange(len(worse)).repeat(2), situation.grid.ends.ravel()
        cells = per_mva[1, lines] / _ALLOWANCE, (lines, buses)
        by_bus = csr_matrix(cells, (len(worse), len(base.island)), real)
        self._from_machines = by_bus[:, outages.machines]

    def suspects(self, batches: Sequence[Indices]) -> Iterator[tuple[Indices, Columns]]:
        """With their first steps, gathered until they nearly fill a batch again."""
        outages, steps = list[Indices](), list[Columns]()
        for number, batch in enumerate(batches, 1):
            step = self._outages.first_step(batch)
            step[:, (is_wild := ~np.isfinite(step.sum(axis=0)))] = 0
            is_suspect = is_wild | self._are_near(batch, step)
            outages.append(batch[is_suspect])
            steps.append(step.compress(is_suspect, 1))
            if sum(map(len, outages)) > (number < len(batches)) * _NEARLY_FULL * len(batch):
                yield np.concatenate(outages), np.concatenate(steps, axis=1)
                outages, steps = [], []

    def _are_near(self, batch: Indices, step: Columns) -> Mask:
        situation = self._base.situation
        changes = (self._slopes @ step).reshape(2, -1, len(batch))
        volts, mvar = self._outages.given_way(step)
        moves = self._from_machines @ mvar
        moves += abs(changes[0])
        moves += abs(changes[1])
        lines, at = cells_of(moves > _WORSE_LOADING / (1 + 2 * _ALLOWANCE))
        lines, at = lines[others := lines != batch[at]], at[others]
        after = np.hypot(*(self._now[:, lines] + changes[:, lines, at]))
        most = after + _ALLOWANCE * moves[lines, at] + _WORSE_LOADING / 2
        is_raised = most > self._least[lines]
        angles, shares = np.split(step, 2)
        is_suspect: Mask = (volts.max(axis=0) > _LARGE_GIVE) | (np.ptp(angles, 0) > _WIDE_ANGLE)
        is_suspect[at[is_raised & (most > 1) & ~situation.unwatched[lines]]] = True
        np.maximum.at(self.strains, batch[at], most / situation.emergency[lines])
        buses, at = cells_of(abs(shares) > _WORSE_VOLTAGE / 3)
        moved, (low, high) = shares[buses, at], situation.grid.operating.voltages[:, buses]
        furthest = self._base.voltages.sizes[buses] * (1 + 2 * moved) + np.sign(moved) * _LARGE_GIVE
        is_near = np.where(moved < 0, furthest < low, furthest > high) | (abs(moved) > _LARGE_MOVE)
        is_suspect[at[is_near]] = True
        self.strains[batch[is_suspect]] = 0
        return is_suspect


def notably_over(loadings: Matrix) -> Matrix:
    return loadings + np.where(loadings > 1, _WORSE_OVERLOAD, _WORSE_LOADING)


def _violations(
    outages: list[int] | None,
    at: Indices,
    places: Indices,
    values: Matrix,
    before: Matrix,
    excess: Matrix,
) -> list[Violation]:
    kept = excess > 1e-6
    causes = [outages[x] if outages else None for x in at[kept].tolist()]
    figures = (each[kept].tolist() for each in (places, values, before[places], excess))
    return list(map(Violation, causes, *figures))


def _on_every_core(
    work: Callable[[Sequence[Indices]], Iterable[Indices]], batches: Sequence[Indices]
) -> Indices:
    """numpy and scipy let go of the interpreter's lock. Small grids would gain nothing."""
    cores = max(min(usable_cores(), len(batches) // _BATCHES_FOR_A_CORE), 1)

    def calmly(core: int) -> Indices:
        with np.errstate(all="ignore"):  # an outage with no solution may overflow
            return np.concatenate([np.arange(0), *work(batches[core::cores])])

    with ThreadPoolExecutor(cores) as pool:
        return np.sort(np.concatenate([*(pool.map if cores > 1 else map)(calmly, range(cores))]))
