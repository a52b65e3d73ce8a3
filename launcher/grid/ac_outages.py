"""Many outages of one island in AC, side by side, on the one Jacobian of its intact state.

A line's outage changes that matrix by a term of rank four, which is made up for at the line's ends
(compensation, or the Woodbury identity). The same matrix then serves every step: the chord method.
A machine that reaches a reactive limit lets its voltage give, so the matrix stays as it is.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags

from launcher.grid.balance import ROUNDING
from launcher.grid.bridges import Bridges
from launcher.grid.case import Indices, Mask, Matrix, Phasors
from launcher.grid.contingencies import GROUP, ContingencyList
from launcher.grid.many_solves import Columns, Compensation, solver_of
from launcher.grid.newton import COLLAPSE, Conditions, Newton, Voltages

# Of the smallest limit at a bus, but no more than so many p.u. One more step follows.
_TOLERANCE, _LOOSEST = 0.004, 0.01
# Single precision does for admittances up to this, in p.u.
_STIFFEST = 3e4
# Buses times outages in one batch. More would fall out of the processor's cache, but a large grid's
# factors do so anyway, and are read once for each batch.
_CELLS_AT_ONCE, _FEWEST_AT_ONCE = 150_000, 112
# Mixing many steps costs more than it saves, unless many are allowed.
_STEPS_PER_MIXED, _RIDGE = 4, 1e-3


class Solutions(NamedTuple):
    """The last axis of each is the outage. What it cuts off has no voltage and no flow."""

    is_solved: Mask
    sizes: Columns
    flows: Phasors  # MVA into each line, by end
    state: Columns  # to go on from


class _Batch(NamedTuple):
    """The last axis of each is the outage, or has one entry for all."""

    lines: Indices
    opens: Columns  # 0 if the outage is no line's
    left: Columns  # by bus: 1 if it stays in the island
    wanted: Columns  # P and Q, less those of the intact state
    shares: Columns  # of the losses
    mvar: Columns  # by machine, the room down and up

    def of(self, kept: Mask) -> "_Batch":
        return _Batch._make(x.compress(kept, -1) if x.shape[-1] == len(kept) else x for x in self)


class AcOutages:
    """Unknowns are the changes of all angles, and then those of all voltages, as shares."""

    def __init__(
        self,
        newton: Newton,
        listed: ContingencyList,
        island: Mask,
        base: Voltages,
        given: Conditions,
    ) -> None:
        """Raises RuntimeError if the Jacobian is singular."""
        self._grid, self._model, self._listed = (grid := newton.grid), newton.model, listed
        self._island, self._given, self._size = island, given, (size := len(island))
        self._ends = a, b = grid.ends.T
        closed = listed.closed & island[a]
        self._is_machine = (grid.set_points > 0) & island & (given.mvar[0] < given.mvar[1])
        self.machines = machines = self._is_machine.nonzero()[0]
        self._holds = given.at_limit[machines] == 0
        off = 1 - grid.set_points[machines] / base.sizes[machines]
        root = int(((listed.dispatch.generation.clip(0) + 1) * self._is_machine).argmax())
        self._free = np.tile(island, 2)
        self._free[[root, *(size + machines[self._holds])]] = False
        self._bridges = Bridges(grid.ends, closed, size, root)
        terms = self._model.terms(closed)
        is_stiff = abs(terms).max() > _STIFFEST
        self._real: type[np.floating[Any]] = np.float64 if is_stiff else np.float32
        self._off_set_point = off[:, None].astype(self._real)
        self._places = np.array([a, b, size + a, size + b])  # of each line's rows and columns
        self._take_state(terms, base.phasors)
        self._linearise(terms, base.phasors)
        self._width = max(_CELLS_AT_ONCE // size, _FEWEST_AT_ONCE)
        self._prepare_compensation()
        smallest = np.full(size, _LOOSEST)
        for end in self._ends:
            np.minimum.at(smallest, end, _TOLERANCE * grid.limits / grid.case.base_mva)
        rounding = 10 * np.finfo(self._real).eps * abs(self._admittance.diagonal())
        self._weights: Columns = np.tile(1 / (smallest + rounding), 2)[:, None].astype(self._real)
        self._weights[size + machines] /= self._per_volt * self._give
        self.batched: Mask = self._batchable(closed)

    def batches(self, outages: Indices) -> list[Indices]:
        """Outages that leave every injection as it is go together, since they need less work."""
        is_plain = np.isin(outages, (~self._bridges.is_bridge).nonzero()[0])
        kinds = [each for each in (outages[is_plain], outages[~is_plain]) if len(each)]
        return [x for each in kinds for x in np.array_split(each, -(-len(each) // self._width))]

    def first_step(self, outages: Indices) -> Columns:
        """Newton's, by unknown and outage."""
        batch, count = self._batch(outages), len(outages)
        gaps = np.broadcast_to(batch.wanted, (2 * self._size, count)).copy()
        at = self._places[:, batch.lines], np.arange(count)
        np.add.at(gaps, at, self._carried[:, batch.lines] * batch.opens)
        return self._step(batch, self._balanced(batch, gaps, 0.0))

    def given_way(self, step: Columns) -> tuple[Columns, Columns]:
        """By machine and outage: about how far its voltage and its MVAr move beyond that step,
        once it meets or leaves a limit."""
        room = (self._mvar_room - self._mvar_slopes @ step) * self._give
        volts = abs((-self._off_set_point - step[self._size + self.machines]).clip(*room))
        return volts, volts * (self._grid.case.base_mva / self._give)

    def solve(self, outages: Indices, iterations: int, start: Columns, is_first: bool) -> Solutions:
        """`start` is each one's first step, or else the state that it has reached."""
        whole, size = self._batch(outages), self._size
        batch, state, going = whole, start, np.arange(len(outages))
        mixing = _Anderson(max(iterations // _STEPS_PER_MIXED, 1), start if is_first else None)
        is_solved, ended = np.zeros(len(outages), bool), list[tuple[Indices, Columns]]()
        for left in reversed(range(iterations)):
            gaps = self._gaps(batch, state)
            step = self._step(batch, gaps)
            gaps *= self._weights
            is_near = np.abs(gaps, out=gaps).max(axis=0) < 1
            state = mixing.mixed(state, step)
            is_sane = abs(state[size:]).max(axis=0) < 1 - COLLAPSE
            state[:, ~is_sane] = 0
            has_ended = is_near | ~is_sane | (not left)
            is_solved[going] = is_near & is_sane
            if has_ended.all():
                break
            if has_ended.any():
                ended.append((going[has_ended], state.compress(has_ended, 1)))
                going, state = going[~has_ended], state.compress(~has_ended, 1)
                batch = batch.of(~has_ended)
                mixing.keep(~has_ended)
        columns, states = zip(*ended, (going, state), strict=True)
        found = np.concatenate(states, axis=1).take(np.argsort(np.concatenate(columns)), 1)
        sizes = abs(self._voltages) * (1 + found[size:]) * whole.left
        is_solved &= ((sizes > COLLAPSE) | (sizes == 0)).all(axis=0)
        return Solutions(is_solved, sizes, self._flows(whole, found), found)

    def _take_state(self, terms: Phasors, voltages: Phasors) -> None:
        (a, b), count = self._ends, self._ends.shape[1]
        kind = np.result_type(self._real, np.complex64)
        admittance = self._grid.wiring.assembled(terms).tocsr()
        rows = np.tile(np.arange(2 * count), 2)
        by_end = csr_matrix(
            (terms[: 4 * count], (rows, np.concatenate([a, b, b, a]))), (2 * count, self._size)
        )
        currents, at_ends = admittance @ voltages, by_end @ voltages
        self._terms = terms[: 4 * count].reshape(4, count).astype(kind)
        self._admittance, self._by_end = admittance.astype(kind), by_end.astype(kind)
        self._voltages: Phasors
        self._voltages, self._currents, self._end_currents = (
            each[:, None].astype(kind) for each in (voltages, currents, at_ends)
        )
        carried = (voltages[self._ends.ravel()] * at_ends.conj()).reshape(2, count)
        self._carried = np.concatenate([carried.real, carried.imag]).astype(self._real)
        sent = voltages * currents.conj()
        self._sent = sent[:, None].astype(kind)
        self._mvar = (sent - self._model.injections(self._listed.dispatch)).imag
        self._mvar_room = self._room_within(self._given.mvar)[:, :, None]

    def _room_within(self, mvar: Matrix) -> Columns:
        return np.asarray((mvar - self._mvar)[:, self.machines], self._real)

    def _linearise(self, terms: Phasors, voltages: Phasors) -> None:
        size, count, (at_a, at_b) = self._size, self._ends.shape[1], voltages[self._ends]
        lines = terms[: 4 * count].reshape(4, count)
        aa, bb, ab, ba = [at_a, at_b, at_a, at_b] * (lines * [at_a, at_b, at_b, at_a]).conj()
        slopes = np.array(
            [[1j * ab, -1j * ab, 2 * aa + ab, ab], [-1j * ba, 1j * ba, ba, 2 * bb + ba]]
        )
        self._slopes = slopes = np.concatenate([slopes.real, slopes.imag])
        rows, columns = np.broadcast_arrays(self._places[:, None], self._places[None])
        shunts = np.concatenate([np.zeros(size), -2 * terms[4 * count :].imag * abs(voltages) ** 2])
        whole = csr_matrix((slopes.ravel(), (rows.ravel(), columns.ravel())), (2 * size,) * 2)
        whole += diags(shunts)
        self._mvar_slopes = whole[size + self.machines]
        jacobian = diags(1.0 * self._free) @ whole + diags(1.0 * ~self._free)
        self._solve = solver_of(jacobian)
        at = np.broadcast_to(np.arange(2 * count).reshape(2, 1, count), (2, 4, count))
        cells = slopes[::2].ravel() * self._grid.case.base_mva, (at.ravel(), columns[::2].ravel())
        # MW into each line at its first bus, and then MVAr, for each unknown.
        self.flow_slopes = csr_matrix(cells, (2 * count, 2 * size), self._real)

    def _prepare_compensation(self) -> None:
        """From the inverse's cells at each line's ends. Those need double precision."""
        size, places = self._size, self._places
        by_line, slopes = np.broadcast_arrays(places[:, None], places), self._mvar_slopes.tocoo()
        own = size + self.machines
        rows = np.concatenate([by_line[0].ravel(), own, slopes.col])
        columns = np.concatenate([by_line[1].ravel(), own, own[slopes.row]])
        cells = self._solve.cells(rows, columns)
        inverse, volts, moved = np.split(cells, np.cumsum([by_line[0].size, len(own)]))
        inverse = inverse.reshape(by_line[0].shape)
        # `volts` and `mvar` are those by which a machine answers its own gap.
        mvar = np.bincount(slopes.row, slopes.data * moved, len(own))
        lost = self._slopes * self._free[places][:, None]
        # Beyond a bridge, the line is left to hold its buses, so that the matrix stays regular.
        is_far = (np.arange(4)[:, None] % 2 == self._bridges.far_end) & self._bridges.is_bridge
        lost = (lost * ~(is_far[:, None] & is_far[None])).transpose(2, 0, 1)
        rest = (1 + ROUNDING**1.5) * np.identity(4) - lost @ inverse.transpose(2, 0, 1)
        self._compensation = np.linalg.solve(rest, lost).transpose(1, 2, 0)
        volts, mvar = abs(np.array([volts, mvar], self._real))[:, :, None].clip(ROUNDING)
        self._give: Columns = volts / mvar
        self._per_volt: Columns = 1 / volts
        self._solve = self._solve.in_precision(self._real)
        self._mvar_slopes = self._mvar_slopes.astype(self._real)

    def _batchable(self, closed: Mask) -> Mask:
        """Not a user's groups, nor what takes the larger part of the island, or its one machine."""
        listed, demand = self._listed, self._listed.dispatch.demand * self._island
        lines = closed & (self._bridges.beyond(demand) < demand.sum() / 2)
        has_several = self._holds.sum() > 1
        others = [has_several and listed[x].kind != GROUP for x in range(len(closed), len(listed))]
        return np.concatenate([lines, np.array(others, bool)])

    def _batch(self, outages: Indices) -> _Batch:
        listed, real, now = self._listed, self._real, self._listed.dispatch
        opens = outages < len(listed.closed)
        lines, left, mvar = outages * opens, self._island[:, None], self._mvar_room
        wanted: Columns = np.zeros((2 * self._size, 1))
        generation: Columns = now.generation[:, None]
        if (self._bridges.is_bridge[lines] | ~opens).any():
            left = left & ~(self._bridges.cut_off(lines) & opens)
            generation, demand = _rebalanced(*listed.powers_after(outages).astype(real) * left)
            less = now.demand[:, None].astype(real) - demand
            mw = generation - now.generation[:, None].astype(real) + less
            wanted = np.concatenate([mw, less * self._model.mvar_per_mw[:, None].astype(real)])
            wanted /= self._grid.case.base_mva
            mvar = mvar.repeat(len(outages), 2)
            for column in (~opens).nonzero()[0]:
                given = self._given.without(listed[outages[column]], self._grid)
                mvar[:, :, column] = self._room_within(given.mvar)
        shares = (generation.clip(0) + 1e-3) * (left & self._is_machine[:, None])
        shares /= shares.sum(axis=0)
        floats = (each.astype(real, copy=False) for each in (opens, left, wanted, shares, mvar))
        return _Batch(lines, *floats)

    def _changes(self, state: Columns) -> Phasors:
        """Of the voltages."""
        angles, sizes = state[: self._size], 1 + state[self._size :]
        turned = np.empty(angles.shape, self._voltages.dtype)
        along, across = np.cos(angles), np.sin(angles)
        along *= sizes
        np.subtract(along, 1, turned.real)
        np.multiply(across, sizes, turned.imag)
        turned *= self._voltages
        return turned

    def _gaps(self, batch: _Batch, state: Columns) -> Columns:
        size, changes = self._size, self._changes(state)
        currents = self._admittance @ changes
        currents += self._currents
        ends, columns = self._ends[:, batch.lines], np.arange(len(batch.lines))
        moved, (aa, bb, ab, ba) = changes[ends, columns], self._terms[:, batch.lines]
        lost = self._end_currents.reshape(2, -1)[:, batch.lines]
        lost += [aa * moved[0] + ab * moved[1], bb * moved[1] + ba * moved[0]]
        np.subtract.at(currents, (ends, columns), lost * batch.opens)
        changes += self._voltages
        changes *= np.conjugate(currents, out=currents)
        changes -= self._sent
        gaps = np.empty(state.shape, self._real)
        np.subtract(batch.wanted[:size], changes.real, out=gaps[:size])
        np.subtract(batch.wanted[size:], changes.imag, out=gaps[size:])
        return self._balanced(batch, gaps, state[size + self.machines])

    def _balanced(self, batch: _Batch, gaps: Columns, moved: Columns | float) -> Columns:
        """With the losses shared out. A machine goes as near to its set point as it can."""
        size, rows = self._size, self._size + self.machines
        room = (batch.mvar + gaps[rows]) * self._give
        gaps[rows] = (-self._off_set_point - moved).clip(*room) * self._per_volt
        gaps.reshape(2, size, -1)[:] *= batch.left
        gaps[:size] -= gaps[:size].sum(axis=0) * batch.shares
        gaps[:size][~self._free[:size]] = 0
        return gaps

    def _step(self, batch: _Batch, gaps: Columns) -> Columns:
        gains = self._compensation[:, :, batch.lines] * batch.opens
        return self._solve(gaps, Compensation(self._places[:, batch.lines], gains))

    def _flows(self, batch: _Batch, state: Columns) -> Phasors:
        changes = self._changes(state)
        flows = self._by_end @ changes
        flows += self._end_currents
        np.conjugate(flows, out=flows)
        changes += self._voltages
        changes *= batch.left * self._real(self._grid.case.base_mva)
        flows *= changes.take(self._ends.ravel(), 0)
        flows = flows.reshape(2, -1, len(batch.lines))
        flows[:, batch.lines, np.arange(len(batch.lines))] *= 1 - batch.opens
        return np.asarray(flows)


class _Anderson:
    """Mixes each step with the last few. Machines that meet their limits together need that."""

    def __init__(self, depth: int, first: Columns | None) -> None:
        self._depth = depth
        self._last = [] if first is None else [first] * 2  # step, and state
        self._steps: list[Columns] = []  # each less the one before it
        self._states: list[Columns] = []
        self._products = np.zeros((0, 0, 1))  # of those steps with each other

    def mixed(self, state: Columns, step: Columns) -> Columns:
        state, before = state + step, self._last
        self._last = [step, state]
        if not before:
            return state
        steps, states = [step - before[0], *self._steps], [state - before[1], *self._states]
        products = np.empty((len(steps), len(steps), step.shape[1]))
        products[1:, 1:] = self._products if self._steps else 0
        products[0] = products[:, 0] = [np.einsum("ij,ij->j", steps[0], x) for x in steps]
        ridge = (_RIDGE * products.T + 1e-30) * np.identity(len(steps))
        wanted = np.array([np.einsum("ij,ij->j", step, each) for each in steps])
        shares = np.linalg.solve(products.T + ridge, wanted.T[..., None])
        for share, change in zip(shares.T[0].astype(state.dtype), states, strict=True):
            state = state - share * change
        kept = slice(self._depth - 1)
        self._steps, self._states = steps[kept], states[kept]
        self._products = products[kept, kept]
        return state

    def keep(self, kept: Mask) -> None:
        for arrays in (self._last, self._steps, self._states):
            arrays[:] = (each.compress(kept, 1) for each in arrays)
        if self._steps:
            self._products = self._products.compress(kept, -1)


def _rebalanced(generation: Columns, demand: Columns, capacity: Columns) -> tuple[Columns, Columns]:
    """As `shed` does, with one island in each column."""
    headroom, taken = capacity - generation, demand.sum(axis=0)
    lack = taken - generation.sum(axis=0)
    generation += headroom * (lack / headroom.sum(axis=0).clip(ROUNDING)).clip(0, 1)
    made = generation.sum(axis=0)
    served = np.minimum(made, taken).clip(0)
    return generation * (served / made.clip(ROUNDING)), demand * (served / taken.clip(ROUNDING))
