"""The estimator's search for what does not fit: open lines, split busbars and bad meters.

It takes one at a time, since each bends the estimate all round it.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.flow import Grid
from launcher.lookahead.busbars import BusBalance, Split, best_split, parting_gains
from launcher.lookahead.busbars import signalled_sections as signalled
from launcher.lookahead.injections import likely_injections, likely_mvar, load_level
from launcher.lookahead.least_squares import (
    LineEquations,
    Observations,
    StateEstimate,
    Switching,
    estimate,
)
from launcher.lookahead.meters import MVAR, MW, ON_NONE, TAPS, UNTOLD, VOLTS, Meters, errors_of

# Shares of a line's limit. An idle line is open if the others would have it carry this much.
_IDLE, _WOULD_CARRY, _MISFIT = 0.02, 0.04, 0.1
# The least that is worth naming in AC, for each quantity: of its limit, or in p.u. and radians.
_NOTABLE = np.array([0.08, 0.08, 0.02, 0.01])
# By how much each finding must lower the misfit, which is the square of so many standard errors.
_SURELY_OPEN, _SURELY_WRONG, _SURELY_SPLIT, _SURELY_BETTER = 9.0, 36.0, 25.0, 5.0
_AGAINST_SIGNALS = 4  # times as much
# Of two findings that explain a misfit about equally well, the likelier is taken.
_ABOUT_AS_WELL = 0.64
_SUSPECT_METERS, _SUSPECT_BUSBARS, _SUSPECT_RESIDUAL, _SUSPECT_EXCESS = 24, 8, 2.0, 8.0
# The median residual and the mean square, if the model is as good as the errors say.
_USUAL_RESIDUAL, _USUAL_SQUARE = 0.5, 0.6
# Shares of the demand: a flow that may go unexplained, and the error that guesses may add up to.
NEGLIGIBLE, MOST_GUESSED = 0.002, 0.03
_MOST_WRONG, _MOST_OPEN, _MOST_SPLIT, FEW = 0.03, 0.5, 0.1, 3  # shares of the lines, or buses
_DEAD, _HIGHEST_VOLTAGE, _HIGHEST_LOADING = 0.5, 1.5, 10
_SCORE = attrgetter("score")


class BadMeter(NamedTuple):
    quantity: int
    end: int
    line: int
    is_sure: bool = True  # or else the other end's would explain as much


class _Open(NamedTuple):
    line: int


class _WrongLine(NamedTuple):
    """Its two ends agree, and the model does not."""

    line: int


_Fault = Split | BadMeter | _Open | _WrongLine


class _Finding(NamedTuple):
    score: float
    what: _Fault


@dataclass
class Findings:
    bad_meters: list[BadMeter] = field(default_factory=list)
    misfit_lines: list[int] = field(default_factory=list)  # whose two ends agree
    inferred: list[int] = field(default_factory=list)  # buses whose busbars are not as signalled
    opened: list[int] = field(default_factory=list)  # lines, by the flows alone
    gave_up: bool = False


_SearchState = tuple[Mask, Mask, Indices, Findings, Matrix]


class StateEstimator:
    def __init__(self, grid: Grid, meters: Meters, is_ac: bool) -> None:
        self._grid, self._meters, self.is_ac = grid, meters, is_ac
        self._equations, self.findings = LineEquations(grid, is_ac), Findings()
        self.disputed = meters.disputed(grid)
        self.trusted = np.isfinite(meters.values)
        self.trusted[MW] &= ~self.disputed
        self.trusted[[MVAR, VOLTS]] &= is_ac
        self.trusted[TAPS] &= self._equations.free_taps
        self.guessed_mw = np.zeros(len(grid.line_ids))  # where two ends' dispute stays open
        self._in_doubt: list[tuple[int, int]] = []  # MVAr, and lines, of which one end is wrong
        self._most_charging = 1.5 * grid.case.base_mva * abs(grid.end_shunts.imag).sum(axis=0)
        self._ac_errors = meters.errors()
        seen = np.bincount(grid.ends[~self.is_metered].ravel(), minlength=len(grid.names)) == 0
        injections = grid.wiring.leaving(self.metered_flows)
        self._level = load_level(grid, injections, seen)
        self.demand_mw = max(self._level * grid.demand.sum(), abs(injections[seen]).sum() / 2)
        self.closed = grid.all_lines()
        self._sections = np.zeros(meters.busbars.shape, np.intp)
        self.coupled: list[int] = []

    @property
    def is_metered(self) -> Mask:
        return np.asarray(self.trusted[MW].any(axis=0))

    @property
    def _is_paired(self) -> Mask:
        return np.asarray(self.trusted[MW].all(axis=0))

    @property
    def metered_flows(self) -> Matrix:
        """The mean of each line's trusted ends."""
        near, far = np.where(self.trusted[MW], self._meters.values[MW], 0)
        return np.asarray((near - far) / self.trusted[MW].sum(axis=0).clip(1))

    @property
    def most_wrong(self) -> float:
        return max(FEW, _MOST_WRONG * len(self.closed))

    @property
    def idle_mw(self) -> Matrix:
        """A limit that stands for "none" must not make a busy line look idle."""
        return (_IDLE * self._meters.limits).clip(max=5 * NEGLIGIBLE * self.demand_mw)

    def run(self) -> StateEstimate:
        self._open_by_signals()
        self._open_ties()
        self._drop_impossible()
        busbars = self._meters.busbars
        self._sections, self.coupled = signalled(self._grid, self.closed, busbars, self._balance())
        before = deepcopy(self._search_state())
        found = self._search()
        if self.disputed.sum() == 1 and self.findings.inferred:
            # Without that line's MW, the wrong split may have fitted, and then the wrong end.
            return self._try_both_ends(int(self.disputed.argmax()), before)
        return found

    def _search_state(self) -> _SearchState:
        return self.trusted, self.closed, self._sections, self.findings, self.guessed_mw

    def _restore(self, state: _SearchState) -> None:
        self.trusted, self.closed, self._sections, self.findings, self.guessed_mw = deepcopy(state)

    def _search(self) -> StateEstimate:
        found = self._explain(self._solve())
        is_unsettled = (self.disputed & ~self.is_metered).any()
        if (is_unsettled or self._in_doubt) and not self.findings.gave_up:
            self._settle_disputes(found)
            found = self._explain(self._solve(found), may_doubt=False)
        return found

    def _try_both_ends(self, line: int, before: _SearchState) -> StateEstimate:
        outcomes = []
        for right in (0, 1):
            self._restore(before)
            self.trusted[MW, right, line] = True
            found, told = self._search(), self.findings
            faults = len(told.bad_meters) + len(told.inferred) + 2 * len(told.misfit_lines)
            outcomes.append((found.misfit + _SURELY_SPLIT * faults, found, self._search_state()))
        costs, gap = [each[0] for each in outcomes], self._meters.values[MW, :, line]
        is_sure = abs(costs[0] - costs[1]) > _SURELY_OPEN
        right = int(np.argmin(costs) if is_sure else abs(gap).argmax())
        self._restore(outcomes[right][2])
        self._settle(BadMeter(MW, 1 - right, line, is_sure))
        return outcomes[right][1]

    def _idle(self) -> Mask:
        """A line that is open at one end still charges from the other."""
        mvar = np.where(self.trusted[MVAR], abs(self._meters.values[MVAR]), 0)
        mvar = np.maximum(mvar.min(axis=0), mvar.max(axis=0) - self._most_charging)
        is_small = np.maximum(abs(self.metered_flows), mvar) <= self.idle_mw
        return np.asarray(self.is_metered & is_small)

    def _open_by_signals(self) -> None:
        """An end whose station tells the busbars of others, but none for it, is on none."""
        meters, buses = self._meters, self._grid.ends.T
        tells = np.isin(buses, buses[meters.busbars > ON_NONE]) & np.isfinite(meters.values[MW])
        is_off = (meters.busbars == ON_NONE) | (meters.values[VOLTS] < _DEAD)
        is_still = np.nan_to_num(abs(meters.values[: MVAR + 1])).max(axis=0) <= self.idle_mw / 2
        is_off |= (meters.busbars == UNTOLD) & tells & is_still
        self.closed &= ~(is_off.any(axis=0) & self._idle())

    def _open_ties(self) -> None:
        """Live parts that exchange nothing over any line are islands, which angles cannot show."""
        flows, ends, wiring = abs(self.metered_flows), self._grid.ends, self._grid.wiring
        idle = self._idle() & (flows <= self.idle_mw / 2)
        part = wiring.islands(~idle)
        traffic = np.bincount(part[ends[:, 0]], flows * ~idle, wiring.size)
        is_live = traffic[part[ends]] > 10 * self.idle_mw[:, None]
        self.closed &= ~(idle & is_live.all(axis=1) & (part[ends[:, 0]] != part[ends[:, 1]]))

    def _drop_impossible(self) -> None:
        """Such values would keep the iteration from ever coming near."""
        values, wrong = self._meters.values, np.zeros(self.trusted.shape, bool)
        wrong[VOLTS] = (values[VOLTS] < _DEAD) | (values[VOLTS] > _HIGHEST_VOLTAGE)
        most = _HIGHEST_LOADING * self._meters.limits.clip(np.median(self._meters.limits))
        wrong[: MVAR + 1] = (abs(values[: MVAR + 1]) > most) & self.is_ac
        for quantity, end, line in np.argwhere(wrong & self.trusted & self.closed).tolist():
            self._distrust(BadMeter(quantity, end, line))

    def _errors(self) -> Matrix:
        if self.is_ac:
            return np.where(self.trusted, self._ac_errors, np.inf)
        # The two ends' mean is one observation, since the model's error is the same at both.
        errors = np.where(self.trusted, self._ac_errors, np.inf)
        in_dc = errors_of(self._grid.wiring, self.metered_flows, self._meters.limits)
        errors[MW, 0], errors[MW, 1] = np.where(self.is_metered, in_dc, np.inf), np.inf
        return errors

    def _balance(self) -> BusBalance:
        errors = np.where(self.is_metered, self._ac_errors[MW], np.inf)
        return BusBalance(self._grid, self._level, np.outer([1, -1], self.metered_flows), errors)

    def _solve(self, start: StateEstimate | None = None) -> StateEstimate:
        """Where a line has no meter, the model's injections at its ends stand in for one."""
        grid, values, errors = self._grid, self._meters.values.copy(), self._errors()
        switching = Switching.of(grid, self.closed.copy(), self._sections)
        if not self.is_ac:
            values[MW, 0] = self.metered_flows
        both = likely_injections(grid, self._level), likely_mvar(grid, self._level)
        likely, spread = np.swapaxes(both, 0, 1)[:, :, switching.buses]
        is_split = np.bincount(switching.buses)[switching.buses] > 1
        spread = spread + abs(likely) * is_split
        for kind in (MW, MVAR):
            is_read = np.isfinite(errors[kind]).any(axis=0)
            is_unread = ~is_read
            is_unread[self.findings.misfit_lines] = False  # or its balances would force it to fit
            is_needed = switching.leaving(1.0 * is_unread) > 0
            of_meters = switching.leaving(np.where(is_read, errors[kind].min(axis=0), 0) ** 2)
            spread[kind] = np.sqrt(spread[kind] ** 2 + of_meters * (not self.is_ac) + 1)
            spread[kind, ~is_needed | (kind == MVAR and not self.is_ac)] = np.inf
        seen = Observations(values, errors, likely * (1 - is_split / 2), spread)
        return estimate(self._equations, switching, seen, start)

    def _explain(self, found: StateEstimate, may_doubt: bool = True) -> StateEstimate:
        found = self._explain_by_open_lines(found)
        told, trusted, doubted, steps = self.findings, self.trusted.copy(), set[int](), 0
        known, looks = (list(told.bad_meters), list(told.misfit_lines)), 0

        def pardon() -> None:
            """With other busbars, the meters that were blamed may well be right."""
            self.trusted, self._in_doubt = trusted.copy(), []
            told.bad_meters, told.misfit_lines = deepcopy(known)

        while not told.gave_up:
            if best := max(self._findings(found), key=_SCORE, default=None):
                if signalled_near := self._signalled_near(best) - doubted:
                    doubted.add(bus := min(signalled_near))
                    found = self._reconsider(bus, found, _AGAINST_SIGNALS)
                    continue
                if isinstance(best.what, Split):
                    pardon()
                self._take(best.what, may_doubt)
                found, steps = self._solve(found), steps + 1
            elif steps > 1 and looks < FEW:  # an early finding may have made up for a later one
                steps, looks, other = 0, looks + 1, self._look_again(found)
                if other is not found:
                    pardon()
                    found = self._solve(other)
            else:
                break
            told.gave_up = self._is_hopeless(steps)
        return found

    def _is_hopeless(self, steps: int) -> bool:
        told, most_split = self.findings, FEW + _MOST_SPLIT * len(self._grid.names)
        meters = (len(told.bad_meters) + len(self._in_doubt)) / (1 + self.is_ac)
        is_shattered = self.closed.mean() < _MOST_OPEN or len(told.inferred) > most_split
        is_endless = steps > len(self.closed) + _SUSPECT_METERS
        return meters + len(told.misfit_lines) > self.most_wrong or is_shattered or is_endless

    def _explain_by_open_lines(self, start: StateEstimate) -> StateEstimate:
        """Two of those can together look like a wrong meter on a third line. Unless they explain
        all, nothing is kept."""
        before, found = self.closed.copy(), start
        while self.closed.mean() >= _MOST_OPEN and (
            best := max(self._opens(found), key=_SCORE, default=None)
        ):
            self._take(best.what)
            found = self._solve(found)
        if found is start or not any(self._findings(found)):
            return found
        self.closed = before
        self.findings.opened = [line for line in self.findings.opened if not before[line]]
        return start

    def _look_again(self, found: StateEstimate) -> StateEstimate:
        for bus in list(self.findings.inferred):
            found = self._reconsider(bus, found)
        for line in list(self.findings.opened) if self.is_ac else ():
            self.closed[line] = True
            other = self._solve(found)
            if other.misfit - found.misfit < _SURELY_SPLIT * self._scale(found):
                self.findings.opened.remove(line)
                found = other
            else:
                self.closed[line] = False
        return found

    def _reconsider(self, bus: int, found: StateEstimate, reluctance: float = 1) -> StateEstimate:
        """As it is, or whole, or with the split that fits best by now."""
        before, price = self._sections.copy(), _SURELY_SPLIT * self._scale(found)
        is_here = bus == self._grid.ends.T
        self._sections[is_here] = 0
        options = [(found.misfit + price * (2 - reluctance) * before[is_here].max(), found, before)]
        options.append(((whole := self._solve(found)).misfit, whole, self._sections.copy()))
        split = self._split_at(whole, bus)
        if split and split.gain > price and not _is_same(split, before, self._grid, self.closed):
            self._sections.flat[split.ends] = 1
            other = self._solve(whole)
            options.append((other.misfit + price, other, self._sections))
        _, best, self._sections = min(options, key=lambda each: each[0])
        if best is not found and bus not in self.findings.inferred:
            self.findings.inferred.append(bus)
        return best

    def _signalled_near(self, finding: _Finding) -> set[int]:
        what, ends = finding.what, self._grid.ends
        lines = what.ends % len(ends) if isinstance(what, Split) else what.line
        split = set(ends.T[self._sections > 0].tolist()) - set(self.findings.inferred)
        return split & set(ends[lines].ravel().tolist())

    def _take(self, what: _Fault, may_doubt: bool = False) -> None:
        if isinstance(what, _Open):
            self.closed[what.line] = False
            self.findings.opened.append(what.line)
        elif isinstance(what, Split):
            self._sections.flat[what.ends] = self._sections[what.bus == self._grid.ends.T].max() + 1
            self.findings.inferred += [what.bus] * (what.bus not in self.findings.inferred)
        elif isinstance(what, _WrongLine) or (what.quantity == MW and self._is_paired[what.line]):
            self.trusted[: MVAR + 1, :, what.line] = False
            self.findings.misfit_lines.append(what.line)
        elif what.quantity == MVAR and may_doubt and not what.is_sure:
            self.trusted[MVAR, :, what.line] = False
            self._in_doubt.append((MVAR, what.line))
        else:
            is_own = self.is_ac or what.quantity != MW
            end = what.end if is_own else int(self.trusted[MW, :, what.line].argmax())
            self._distrust(what._replace(end=end))

    def _distrust(self, meter: BadMeter) -> None:
        self.trusted[meter[:3]] = False
        self.findings.bad_meters.append(meter)

    def _scale(self, found: StateEstimate) -> float:
        """A model that is a little off everywhere must not be blamed on one place after another."""
        residuals = abs(found.residuals[: MVAR + 1][self.trusted[: MVAR + 1] & self.closed])
        is_telling = self.is_ac and len(residuals) > 2 * _SUSPECT_METERS
        return max(float(np.median(residuals)) / _USUAL_RESIDUAL, 1) ** 2 if is_telling else 1

    def _findings(self, found: StateEstimate) -> Iterator[_Finding]:
        yield from self._opens(found)
        yield from self._bad_meters(found)
        yield from (wrong_lines := list(self._wrong_lines(found)) if self.is_ac else [])
        if self.is_ac or not self.findings.misfit_lines:
            yield from self._splits(found, may_be_slight=bool(wrong_lines))

    def _opens(self, found: StateEstimate) -> Iterator[_Finding]:
        off = (found.residuals[: MVAR + 1] ** 2).sum(axis=(0, 1)) * (self._idle() & self.closed)
        count = int((off > _SUSPECT_RESIDUAL * self.is_ac).sum())
        lines = np.argsort(-off)[: min(_SUSPECT_METERS, count)]
        if not len(lines):
            return
        gains, angles = parting_gains(found, lines, self.is_ac)
        # Its own flow in the estimate, and what would come back to it from the other ways round.
        would_carry = abs(angles * self._equations.susceptance[lines])
        matters = self._matters(would_carry, lines, _WOULD_CARRY)
        is_open = matters & (gains > _SURELY_OPEN * self._scale(found) * (1 + self.is_ac))
        for gain, line in zip(gains[is_open].tolist(), lines[is_open].tolist(), strict=True):
            yield _Finding(gain / _ABOUT_AS_WELL**2, _Open(line))

    def _wrong_lines(self, found: StateEstimate) -> Iterator[_Finding]:
        """In DC a line has one observation, so this is among the bad meters."""
        off, scale = abs(found.residuals[MW]).min(axis=0) * self._is_paired, self._scale(found)
        lines = np.argsort(-off)[: min(_SUSPECT_BUSBARS, int((off > _SUSPECT_RESIDUAL).sum()))]
        if len(lines):
            gains, angles = parting_gains(found, lines, is_ac=True)
            gaps = angles * abs(self._equations.susceptance[lines])
            is_wrong = self._matters(gaps, lines, _MISFIT) & (gains > 2 * _SURELY_WRONG * scale)
            for gain, line in zip(gains[is_wrong].tolist(), lines[is_wrong].tolist(), strict=True):
                yield _Finding(gain - _SURELY_WRONG * scale, _WrongLine(line))

    def _matters(self, mw: Matrix, lines: Indices, share: Matrix | float) -> Mask:
        limits = self._meters.limits[lines]
        return np.asarray(mw > np.minimum(share * limits, MOST_GUESSED * self.demand_mw))

    def _bad_meters(self, found: StateEstimate) -> Iterator[_Finding]:
        """By their normalised residuals."""
        off = abs(found.residuals)
        off[MW] *= ~self._idle() | self.is_ac
        count = min(_SUSPECT_METERS, int((off > _SUSPECT_RESIDUAL * self.is_ac).sum()))
        meters = np.argpartition(-off.ravel(), count)[:count]
        errors, (quantities, ends, lines) = (
            self._errors().flat[meters],
            np.unravel_index(meters, off.shape),
        )
        # The share of a meter's own error that the others show up: none, if alone on a bridge.
        checked = (1 - (found.errors(meters) / errors) ** 2).clip(1e-3)
        gains, gaps = off.flat[meters] ** 2 / checked, off.flat[meters] * errors / checked
        is_lone = ~self._is_paired[lines]
        least = np.where(
            (quantities == MW) & ~(is_lone & self.is_ac), _MISFIT, _NOTABLE[quantities]
        )
        matters = np.where(quantities <= MVAR, self._matters(gaps, lines, least), gaps > least)
        for at in (matters & (gains > _SURELY_WRONG * self._scale(found))).nonzero()[0].tolist():
            is_rival = (lines == lines[at]) & (quantities == quantities[at]) & (ends != ends[at])
            is_sure = not (gains[is_rival] > gains[at] - _SURELY_BETTER).any()
            meter = BadMeter(int(quantities[at]), int(ends[at]), int(lines[at]), is_sure)
            is_likelier = quantities[at] == MW and is_lone[at]
            yield _Finding(float(gains[at]) / _ABOUT_AS_WELL**is_likelier, meter)

    def _splits(self, found: StateEstimate, may_be_slight: bool) -> Iterator[_Finding]:
        """Small errors in impedances look like slight splits, so those are a last resort."""
        scale, switching = self._scale(found), found.switching
        excess = found.residuals[:TAPS] ** 2 / scale - _USUAL_SQUARE * (found.residuals[:TAPS] != 0)
        by_busbar = switching.leaving(excess.sum(axis=(0, 1)))
        by_busbar[switching.leaving(np.ones(switching.ends.shape)) < 2] = 0
        count = min(_SUSPECT_BUSBARS, np.count_nonzero(by_busbar > _SUSPECT_EXCESS))
        has_signals = np.isin(self._grid.ends.T, self._grid.ends.T[self._meters.busbars > ON_NONE])
        for busbar in np.argsort(-by_busbar)[:count].tolist():
            split = self._split_at(found, busbar, scale if may_be_slight else None)
            if split and split.moved_share > _WOULD_CARRY:
                reluctance = _AGAINST_SIGNALS if has_signals.flat[split.ends[0]] else 1
                if split.gain > _SURELY_SPLIT * scale * reluctance:
                    yield _Finding(split.gain - _SURELY_BETTER * scale, split)

    def _split_at(
        self, found: StateEstimate, busbar: int, scale: float | None = None
    ) -> Split | None:
        stiffness = abs(self._equations.susceptance) / self._meters.limits
        return best_split(found, busbar, self._balance(), stiffness, self.is_ac, scale)

    def _settle_disputes(self, found: StateEstimate) -> None:
        """Between two ends, by what the line carries without either."""
        unsettled = (self.disputed & ~self.is_metered).nonzero()[0].tolist()
        doubts, self._in_doubt = [(MW, line) for line in unsettled] + self._in_doubt, []
        places = np.array([2 * len(self.closed) * quantity + line for quantity, line in doubts])
        for (quantity, line), error in zip(doubts, found.errors(places), strict=True):
            told = self._meters.values[quantity, :, line]
            gaps = abs(told - found.values[quantity, :, line])
            is_sure = gaps.max() ** 2 - gaps.min() ** 2 > _SURELY_BETTER * error**2
            right = int(gaps.argmin() if is_sure else abs(told).argmax())
            self._settle(BadMeter(quantity, 1 - right, line, bool(is_sure)))

    def _settle(self, wrong: BadMeter) -> None:
        quantity, end, line, is_sure = wrong
        self.trusted[quantity, 1 - end, line] = line not in self.findings.misfit_lines
        self.findings.bad_meters.append(wrong)
        if quantity == MW and not is_sure:
            self.guessed_mw[line] = abs(self._meters.values[MW, :, line].sum()) / 2


def _is_same(split: Split, sections: Indices, grid: Grid, closed: Mask) -> bool:
    ends = ((split.bus == grid.ends.T) & closed).ravel().nonzero()[0]
    sides = set(zip(np.isin(ends, split.ends).tolist(), sections.flat[ends].tolist(), strict=True))
    return len(sides) == len({section for _, section in sides}) == 2
