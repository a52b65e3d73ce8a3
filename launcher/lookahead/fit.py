"""From surveyed line ends to the grid's situation, or to why there is none to stand behind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from launcher.grid.case import Indices, Matrix
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from launcher.lookahead.angles import Angles, errors_of
from launcher.lookahead.injections import dispatch_of, likely_injections, load_level
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.placing import Placed, place
from launcher.lookahead.situation import Situation
from protocol.link.pairing import flows_part, limits_part
from protocol.metric import Line

_DERATED = 0.2
# Shares of a line's limit. An idle line is open if the angles would have it carry this much.
_IDLE, _WOULD_CARRY, _MISFIT = 0.02, 0.04, 0.1
# In standard errors: how sure an open line must be, and a flow that the others contradict.
_SURELY_OPEN, _SURELY_WRONG = 3.0, 6.0
# Of two lines that explain a misfit about equally well, the likelier fault is taken.
_ABOUT_AS_WELL = 0.8
_SUSPECTS = 24
# Shares of the demand: a flow that may go unexplained, and the error that guesses may add up to.
_NEGLIGIBLE, _MOST_GUESSED = 0.002, 0.03
# Shares of the lines.
_MOST_UNSEEN, _MOST_WRONG, _MOST_OPEN = 0.4, 0.03, 0.5
_FEW = 3


@dataclass(frozen=True)
class Fitted:
    situation: Situation | None  # None if there is a problem
    problems: list[str]
    notes: list[str]
    open_lines: list[int]
    stations: dict[int, str]  # by bus


def fit(wiring: BusBranchModel, ends: Iterable[LineEnd]) -> Fitted:
    return _Fitting(wiring, place(wiring.grid, ends)).result()


class _Fitting:
    def __init__(self, wiring: BusBranchModel, placed: Placed) -> None:
        self._wiring, self._grid, self._placed = wiring, (grid := wiring.grid), placed
        self._problems: list[str] = []
        self._notes: list[str] = []
        count = len(grid.line_ids)
        self._flows, self._limits = np.zeros(count), grid.limits.copy()
        self._readers, self._guessed_mw = np.zeros(count, int), np.zeros(count)
        self._disputed: list[int] = []
        for line, readings in placed.readings.items():
            self._take(line, readings)
        self._open = np.zeros(count, bool)
        self._metered = self._readers > 0
        seen = np.bincount(grid.ends[~self._metered].ravel(), minlength=wiring.size) == 0
        injections = wiring.leaving(self._flows)
        level = load_level(grid, injections, seen)
        self._likely = likely_injections(grid, level)
        self._demand_mw = max(level * grid.demand.sum(), abs(injections[seen]).sum() / 2)

    def result(self) -> Fitted:
        self._check_names()
        self._check_coverage()
        if not self._problems:
            self._open_ties()
            angles = self._explain_misfits()
            if self._disputed and not self._problems:
                self._settle_disputes(angles)
                angles = self._explain_misfits()
            self._fill_in(angles)
        situation = None if self._problems else self._situation()
        open_lines = self._open.nonzero()[0].tolist()
        return Fitted(situation, self._problems, self._notes, open_lines, self._placed.stations)

    def _take(self, line: int, readings: Sequence[LineEnd]) -> None:
        rated = self._limits[line]
        limits = [each.limit_mw for each in readings if each.limit_mw] or [rated]
        self._limits[line] = limit = min(limits)
        if limits_part(Line("", 0, limit), Line("", 0, max(limits))):
            if limit < _DERATED * rated:  # no derating goes so far, but a wrong unit does
                self._limits[line] = limit = min(limits, key=lambda x: abs(np.log(x / rated)))
            name = self._grid.line_ids[line]
            self._notes.append(f"the ends of {name} differ on its limit; {limit:g} MW is taken")
        one, other = readings[0].flow_mw, readings[-1].flow_mw
        if flows_part(Line("", one, limit), Line("", -other, limit)):
            self._disputed.append(line)
        else:
            self._flows[line], self._readers[line] = (one + other) / 2, len(readings)

    def _check_names(self) -> None:
        placed = self._placed
        if placed.unknown:
            largest = sorted(placed.unknown, key=lambda each: -abs(each.flow_mw))
            matters = abs(largest[0].flow_mw) > _NEGLIGIBLE * self._demand_mw
            names = _some(f"{each.line} of {each.node}" for each in largest)
            (self._problems if matters else self._notes).append(
                f"the model has no such line in service: {names}"
            )
        if placed.misplaced:
            names = _some(f"{each.line} of {each.node}" for each in placed.misplaced)
            self._notes.append(f"left out, since the model does not tell which end it is: {names}")

    def _check_coverage(self) -> None:
        unread = np.setdiff1d((~self._metered).nonzero()[0], self._disputed)
        if len(unread) > _MOST_UNSEEN * len(self._flows):
            self._problems.append(f"too many lines have no reading: {self._named(unread)}")
        elif len(self._disputed) > self._most_wrong:
            self._problems.append(
                f"the ends of too many lines disagree: {self._named(self._disputed)}"
            )
        elif not (abs(self._flows) > self._idle_mw).any():
            self._problems.append("no power flows")
        elif len(unread):
            self._notes.append(f"no reading, so taken as closed: {self._named(unread)}")

    @property
    def _most_wrong(self) -> float:
        return max(_FEW, _MOST_WRONG * len(self._flows))

    @property
    def _idle_mw(self) -> Matrix:
        """A limit that stands for "none" must not make a busy line look idle."""
        return (_IDLE * self._limits).clip(max=5 * _NEGLIGIBLE * self._demand_mw)

    def _idle(self) -> np.ndarray:
        return self._metered & (abs(self._flows) <= self._idle_mw)

    def _open_ties(self) -> None:
        """Live parts that exchange nothing over any line are islands, which angles cannot show."""
        idle, ends = self._metered & (abs(self._flows) <= self._idle_mw / 2), self._grid.ends
        part = self._wiring.islands(~idle)
        traffic = np.bincount(part[ends[:, 0]], abs(self._flows) * ~idle, self._wiring.size)
        is_live = traffic[part[ends]] > 10 * self._idle_mw[:, None]
        self._open = idle & is_live.all(axis=1) & (part[ends[:, 0]] != part[ends[:, 1]])
        self._metered &= ~self._open

    def _fit(self) -> tuple[Angles, Matrix]:
        errors = errors_of(self._wiring, self._flows, self._limits)
        unseen = ~self._metered & ~self._open
        return Angles(
            self._wiring, self._flows, errors, self._metered, unseen, self._likely
        ), errors

    def _explain_misfits(self) -> Angles:
        """One line at a time, since each fault bends the angles all round it."""
        before = self._open.copy(), self._metered.copy()
        if angles := self._explain_by_open_lines():
            return angles
        (self._open, self._metered), wrong = before, 0
        while True:
            angles, errors = self._fit()
            if wrong > self._most_wrong or self._open.mean() > _MOST_OPEN:
                self._problems.append("and more lines do not fit; is this the grid's model?")
                return angles
            if (found := self._worst_misfit(angles, errors)) is None:
                return angles
            line, expected = found
            self._open[line] = self._idle()[line]
            self._metered[line] = False
            if not self._open[line]:
                wrong += 1
                self._report_misfit(line, expected)

    def _explain_by_open_lines(self) -> Angles | None:
        """Two of those can together look like a wrong meter on a third line."""
        while self._open.mean() <= _MOST_OPEN:
            angles, errors = self._fit()
            if (found := self._worst_misfit(angles, errors, idle_first=True)) is None:
                return angles
            if not self._idle()[found[0]]:
                break
            self._open[found[0]], self._metered[found[0]] = True, False
        return None

    def _worst_misfit(
        self, angles: Angles, errors: Matrix, idle_first: bool = False
    ) -> tuple[int, float] | None:
        """The line, and what it would carry by all the others."""
        off, idle = (angles.flows - self._flows) * self._metered, self._idle()
        ranked = np.argsort(-abs(off) / errors)
        lines = np.union1d(ranked[:_SUSPECTS], ranked[idle[ranked]][:_SUSPECTS])
        # The share of a line's own error that the other lines show up. None, for a bridge.
        checked = (1 - (angles.errors(lines) / errors[lines]) ** 2).clip(1e-3)
        gaps, idle = off[lines] / checked, idle[lines]
        sureness, shares = abs(gaps) * checked**0.5 / errors[lines], abs(gaps) / self._limits[lines]
        shares[abs(gaps) > _MOST_GUESSED * self._demand_mw] = np.inf
        is_open = idle & (shares > _WOULD_CARRY) & (sureness > _SURELY_OPEN)
        is_wrong = ~idle & (shares > _MISFIT) & (sureness > _SURELY_WRONG)
        is_wrong &= not (idle_first and is_open.any())
        if not (is_open | is_wrong).any():
            return None
        likelihood = np.where(idle, 2, self._readers[lines] == 1)
        at = (sureness * (is_open | is_wrong) / _ABOUT_AS_WELL**likelihood).argmax()
        return int(lines[at]), float(self._flows[lines[at]] + gaps[at])

    def _report_misfit(self, line: int, expected: float) -> None:
        flow, is_lone = self._flows[line], self._readers[line] == 1
        said = (
            f"{self._grid.line_ids[line]} reads {flow:.1f} MW{' at both ends' * (not is_lone)}, "
            f"but by the model and the other lines it carries {expected:.1f}"
        )
        if is_lone or abs(flow - expected) <= _NEGLIGIBLE * self._demand_mw:
            self._notes.append(f"{said}, which is taken")
        else:  # two meters agree, so it is the model that is wrong
            self._problems.append(said)

    def _settle_disputes(self, angles: Angles) -> None:
        for line, error in zip(
            self._disputed, angles.errors(np.array(self._disputed)), strict=True
        ):
            expected, name = angles.flows[line], self._grid.line_ids[line]
            readings = sorted(self._placed.readings[line], key=lambda x: abs(x.flow_mw - expected))
            near, far = (abs(readings[at].flow_mw - expected) for at in (0, -1))
            if far**2 - near**2 > (_SURELY_OPEN * error) ** 2:
                right, why = readings[0], "fits the other lines"
            else:
                right, why = max(readings, key=lambda x: abs(x.flow_mw)), "is the larger"
                self._guessed_mw[line] = abs(readings[0].flow_mw - readings[-1].flow_mw) / 2
            self._notes.append(f"the ends of {name} disagree; that of {right.node} {why}")
            self._flows[line], self._readers[line], self._metered[line] = right.flow_mw, 1, True

    def _fill_in(self, angles: Angles) -> None:
        unseen = (~self._metered & ~self._open).nonzero()[0]
        self._flows[self._open] = 0
        self._flows[unseen], self._guessed_mw[unseen] = angles.flows[unseen], angles.errors(unseen)
        guessed = self._guessed_mw
        if not self._problems and np.linalg.norm(guessed) > _MOST_GUESSED * self._demand_mw:
            worst = np.argsort(-guessed)[: (guessed > guessed.max() / 3).sum()]
            self._problems.append(f"too much power is not known, on {self._named(worst)}")

    def _situation(self) -> Situation:
        switched, flows = DcPowerFlow(self._wiring, ~self._open), self._flows
        # A dark bus would otherwise seem to serve its own demand.
        is_live = np.bincount(self._grid.ends[flows != 0].ravel(), minlength=self._wiring.size) > 0
        dispatch = dispatch_of(switched, self._wiring.leaving(flows), is_live)
        return Situation(switched, dispatch, flows, self._limits)

    def _named(self, lines: Indices | list[int]) -> str:
        return _some(self._grid.line_ids[line] for line in lines)


def _some(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - _FEW} more" if len(listed) > _FEW else ""
    return ", ".join(listed[:_FEW]) + more
