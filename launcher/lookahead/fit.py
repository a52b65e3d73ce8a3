"""From surveyed line ends to the grid's situation, or to why there is none to stand behind."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np

from launcher.grid.case import Indices, Mask, Matrix
from launcher.grid.flow import Grid
from launcher.grid.outages import BusBranchModel
from launcher.lookahead.busbars import lines_by_busbar
from launcher.lookahead.estimator import FEW, MOST_GUESSED, NEGLIGIBLE, BadMeter, StateEstimator
from launcher.lookahead.injections import dispatch_of, misfit_plant
from launcher.lookahead.least_squares import LineEquations, StateEstimate
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.meters import MVAR, MW, QUANTITIES, TAPS, VOLTS, meters_of
from launcher.lookahead.operated import operated_grid, take_reactive_state, with_lines_back
from launcher.lookahead.placing import place
from launcher.lookahead.plausibility import implausible
from launcher.lookahead.situation import Situation

_MOST_UNSEEN = 0.4  # of the lines
# A tap is off its position if by this much, as a ratio or in radians, and by so many errors.
_OFF_TAP, _SURELY_OFF, _TAPS_LOOKED_AT = np.array([[0.01], [0.009]]), 4, 8
_METER_ERRORS = 2  # by which the estimate may differ from meters that are trusted


class SplitBus(TypedDict):
    bus: str
    busbars: list[list[str]]  # the lines on each
    signalled: bool


class NamedMeter(TypedDict):
    node: str
    line: str
    quantity: str


@dataclass(frozen=True)
class Fitted:
    situation: Situation | None  # None if there is a problem
    problems: list[str]
    notes: list[str]
    open_lines: list[int]
    stations: dict[int, str]  # by bus
    grid: Grid | None = None  # whose lines and buses are meant
    splits: list[SplitBus] = field(default_factory=list)
    bad_meters: list[NamedMeter] = field(default_factory=list)
    mvar: Matrix | None = None  # by line: the larger of its ends', from its first bus


def fit(wiring: BusBranchModel, ends: Iterable[LineEnd], area: Mask | None = None) -> Fitted:
    """`area` is by bus. Beyond it, lines need no meter."""
    ends = list(ends)
    return _Fitting(wiring, with_lines_back(wiring.grid, ends), ends, area).result()


class _Fitting:
    def __init__(
        self, wiring: BusBranchModel, grid: Grid, ends: list[LineEnd], area: Mask | None
    ) -> None:
        self._modelled, self._grid, self._area = wiring, grid, area
        self._is_own = grid.all_lines() if area is None else np.asarray(area[grid.ends].any(axis=1))
        self._placed = place(grid, ends)
        self._meters = meters_of(grid, self._placed)
        self._estimator = StateEstimator(grid, self._meters, self._meters.is_ac)
        self._problems: list[str] = []
        self._notes = list(self._meters.notes)
        self._bad_plant: list[NamedMeter] = []

    def result(self) -> Fitted:
        self._check_names()
        self._check_coverage()
        if not self._problems:
            self._problems += implausible(self._grid, self._meters, self._estimator.is_metered)
        if self._problems:
            return Fitted(None, self._problems, self._notes, [], self._placed.stations, self._grid)
        found = self._estimate()
        splits, taps = list(self._splits(found)), self._taps(found)
        self._report_meters(found)
        self._check_guesses(found)
        situation = None if self._problems else self._situation(found, taps[0])
        buses, held = found.switching.buses.tolist(), self._placed.stations
        bad = [x for x in self._estimator.findings.bad_meters if x.is_sure]
        return Fitted(
            situation,
            self._problems,
            [*map(_split_in_words, splits), *self._switched_in_words(), *taps[1], *self._notes],
            (~found.switching.closed).nonzero()[0].tolist(),
            {busbar: held[bus] for busbar, bus in enumerate(buses) if bus in held},
            situation.switched.wiring.grid if situation else self._grid,
            splits,
            [*map(self._named_meter, bad), *self._bad_plant],
            _mvar_of(found) if self._estimator.is_ac else None,
        )

    def _estimate(self) -> StateEstimate:
        found = self._estimator.run()
        if not found.converged:
            self._notes.append("MVAr and kV are left out, since no AC state of the model fits them")
            self._estimator = StateEstimator(self._grid, self._meters, is_ac=False)
            found = self._estimator.run()
        return found

    def _check_names(self) -> None:
        placed = self._placed
        if placed.unknown:
            largest = sorted(placed.unknown, key=lambda each: -abs(each.flow_mw))
            matters = abs(largest[0].flow_mw) > NEGLIGIBLE * self._estimator.demand_mw
            names = _some(f"{each.line} of {each.node}" for each in largest)
            (self._problems if matters else self._notes).append(
                f"the model has no such line in service: {names}"
            )
        if placed.misplaced:
            names = _some(f"{each.line} of {each.node}" for each in placed.misplaced)
            self._notes.append(f"left out, since the model does not tell which end it is: {names}")

    def _check_coverage(self) -> None:
        estimator, own = self._estimator, self._is_own
        disputed = estimator.disputed.nonzero()[0]
        unread = (~estimator.is_metered & ~estimator.disputed & own).nonzero()[0]
        if len(unread) > _MOST_UNSEEN * own.sum():
            has_areas = self._area is None and len(set(self._grid.areas)) > 1
            advice = "; if only one area is metered, give --area" * has_areas
            self._problems.append(f"too many lines have no reading: {self._named(unread)}{advice}")
        elif len(disputed) > estimator.most_wrong:
            self._problems.append(f"the ends of too many lines disagree: {self._named(disputed)}")
        elif not estimator.metered_flows.any():
            self._problems.append("no power flows")
        elif len(unread):
            self._notes.append(f"no reading, so taken as closed: {self._named(unread)}")
        if guessed := (~estimator.is_metered & ~own).sum():
            self._notes.append(
                f"the flows on {guessed} of the neighbours' lines are guesses, so a cascade through"
                " them may be missed"
            )

    def _splits(self, found: StateEstimate) -> Iterator[SplitBus]:
        for bus, busbars in lines_by_busbar(found.switching).items():
            yield {
                "bus": self._grid.names[bus],
                "busbars": [[self._grid.line_ids[line] for line in each] for each in busbars],
                "signalled": bus not in self._estimator.findings.inferred,
            }

    def _switched_in_words(self) -> Iterator[str]:
        grid, estimator = self._grid, self._estimator
        if len(back := (~np.isin(grid.rows, self._modelled.grid.rows)).nonzero()[0]):
            yield f"back in service, though the model has it out: {self._named(back)}"
        told = grid.ends.T[self._meters.busbars > 0]
        if wrong := [bus for bus in estimator.findings.inferred if bus in told]:
            names = _some(grid.names[bus] for bus in wrong)
            yield f"the flows overrule the busbar signals of {names}"
        if coupled := [grid.names[x] for x in estimator.coupled if x not in wrong]:
            yield f"the busbars of {_some(coupled)} exchange power, so are taken as coupled"

    def _taps(self, found: StateEstimate) -> tuple[Matrix, list[str]]:
        """Those to go on with, and what is to be said of them."""
        modelled, count = LineEquations(self._grid, False).taps, len(self._is_own)
        taps, notes = found.values[TAPS], []
        off = (abs(taps - modelled) / _OFF_TAP * found.switching.closed).ravel()
        places = np.argsort(-off)[: min(_TAPS_LOOKED_AT, np.count_nonzero(off > 1))]
        errors = found.errors(places + 2 * count * TAPS)
        for at in places[abs(taps - modelled).flat[places] > _SURELY_OFF * errors].tolist():
            now, then = taps.flat[at], modelled.flat[at]
            said = f"a ratio of {now:.3f}, and in the model at {then:.3f}"
            if at >= count:
                said = f"{np.degrees(now):.1f}°, and in the model at {np.degrees(then):.1f}°"
            notes.append(f"{self._grid.line_ids[at % count]} is at {said}")
        more = ["and more taps are off the model's"] * (len(notes) > FEW)
        return taps if notes or self._estimator.is_ac else modelled, notes[:FEW] + more

    def _report_meters(self, found: StateEstimate) -> None:
        estimator, ids, told = self._estimator, self._grid.line_ids, self._meters.values
        for line in estimator.findings.misfit_lines:
            flow, expected = (told[MW, 0, line] - told[MW, 1, line]) / 2, found.flows[line]
            said = (
                f"{ids[line]} reads {flow:.1f} MW at both ends, but by the model and the other "
                f"lines it carries {expected:.1f}"
            )
            if abs(flow - expected) <= NEGLIGIBLE * estimator.demand_mw:
                self._notes.append(f"{said}, which is taken")
            else:  # two meters agree, so it is the model that is wrong
                self._problems.append(said)
        self._notes += (self._meter_in_words(x, found) for x in estimator.findings.bad_meters)
        if estimator.findings.gave_up:
            self._problems.append("too much does not fit; is this the grid's model?")

    def _meter_in_words(self, meter: BadMeter, found: StateEstimate) -> str:
        (quantity, end, line, is_sure), ends = meter, self._meters.ends
        name, node = self._grid.line_ids[line], self._named_meter(meter)["node"]
        if quantity == MW and self._estimator.disputed[line] and self._estimator.is_metered[line]:
            why = "fits the other lines" if is_sure else "is the larger"
            return f"the ends of {name} disagree; that of {ends[1 - end, line].node} {why}"
        if quantity == MW and not self._estimator.is_ac:
            told = (1, -1)[end] * self._meters.values[MW, end, line]
            return (
                f"{name} reads {told:.1f} MW, but by the model and the other lines it carries "
                f"{found.flows[line]:.1f}, which is taken"
            )
        if quantity == TAPS:
            return f"{name}: the tap that {node} tells does not fit the flows, so it is estimated"
        unit = self._grid.kv[self._grid.ends[line, end]] if quantity == VOLTS else 1
        told, expected = (unit * x[meter[:3]] for x in (self._meters.values, found.values))
        return (
            f"{name} reads {told:.1f} {('MW', 'MVAr', 'kV')[quantity]} at {node}, but by the model "
            f"and the other meters it is {expected:.1f}, which is taken"
            + "; or its far end is wrong"
            * (not is_sure)
        )

    def _named_meter(self, meter: BadMeter) -> NamedMeter:
        ends, line = self._meters.ends, meter.line
        if meter.quantity == TAPS:
            at = [x for k in (0, 1) if (x := ends.get((k, line))) and x.telemetry.tap is not None]
        node = (at[0] if meter.quantity == TAPS else ends[meter.end, line]).node
        return {"node": node, "line": self._grid.line_ids[line], "quantity": QUANTITIES[meter[0]]}

    def _check_guesses(self, found: StateEstimate) -> None:
        estimator, guessed = self._estimator, self._estimator.guessed_mw.copy()
        unseen = (~estimator.is_metered & found.switching.closed & self._is_own).nonzero()[0]
        guessed[unseen] = found.errors(unseen)
        own = self._grid.demand if self._area is None else self._grid.demand[self._area]
        demand_mw = estimator.demand_mw * (own.sum() or 1) / (self._grid.demand.sum() or 1)
        if not self._problems and np.linalg.norm(guessed) > MOST_GUESSED * demand_mw:
            worst = np.argsort(-guessed)[: (guessed > guessed.max() / 3).sum()]
            self._problems.append(f"too much power is not known, on {self._named(worst)}")

    def _flows(self, found: StateEstimate) -> Matrix:
        """The model may be off too, so it moves a metered flow only within its meters' errors."""
        estimator, closed = self._estimator, found.switching.closed
        errors = self._meters.errors()[MW, 0] * estimator.is_ac
        # A lone meter's flow differs from that halfway along by half of the line's loss.
        alone = np.diff(1 * estimator.trusted[MW], axis=0)[0]
        metered = estimator.metered_flows + alone * found.power.real.sum(axis=0) / 2
        near = found.flows.clip(metered - _METER_ERRORS * errors, metered + _METER_ERRORS * errors)
        return np.where(estimator.is_metered & closed, near, found.flows)

    def _situation(self, found: StateEstimate, taps: Matrix) -> Situation:
        is_ac, flows, limits = self._estimator.is_ac, self._flows(found), self._meters.limits
        wiring = self._modelled if self._grid is self._modelled.grid else self._grid.wiring
        is_as_modelled = np.array_equal(taps, LineEquations(self._grid, False).taps)
        if is_ac or len(found.switching.buses) > wiring.size or not is_as_modelled:
            ratings = limits if is_ac else self._grid.limits
            wiring = operated_grid(self._grid, found, taps, ratings).wiring
        switched = wiring.switched(found.switching.closed)
        # A dark bus would otherwise seem to serve its own demand.
        is_live = np.bincount(wiring.grid.ends[flows != 0].ravel(), minlength=wiring.size) > 0
        plant = self._plant(wiring.grid, flows)
        dispatch = dispatch_of(switched, wiring.leaving(flows), is_live, plant)
        situation = Situation(switched, dispatch, flows, limits, plant_meters=np.isfinite(plant))
        if is_ac:  # the limits are in MVA, but for those that were made of a line's MW
            take_reactive_state(wiring.grid, found, dispatch)
            is_told = np.isfinite(self._meters.surveyed_limits)
            wiring.grid.unrated = self._grid.unrated & ~is_told
            situation = replace(situation, mvar=_mvar_of(found) * ~wiring.grid.unrated)
        if self._area is None:
            return situation
        return situation.within(self._area[found.switching.buses], self._estimator.is_metered)

    def _plant(self, operated: Grid, flows: Matrix) -> Matrix:
        """By busbar, the metered output, or NaN. That of a split bus could be on either."""
        told, plant = self._meters.plant, np.full(len(operated.names), np.nan)
        np.fmax.at(plant, operated.ends.T, told)
        plant[np.bincount(operated.bus_rows)[operated.bus_rows] > 1] = np.nan
        errors = self._meters.errors()[MW, 0]
        for bus in misfit_plant(operated, flows, errors, plant).nonzero()[0].tolist():
            end, line = np.argwhere((bus == operated.ends.T) & (told == plant[bus]))[0].tolist()
            node, name = self._meters.ends[end, line].node, operated.line_ids[line]
            self._bad_plant.append({"node": node, "line": name, "quantity": "plant_mw"})
            self._notes.append(
                f"the plant at {operated.names[bus]} reads {plant[bus]:.1f} MW, which does not fit "
                "its lines and the model's demand, so it is inferred"
            )
            plant[bus] = np.nan
        return plant

    def _named(self, lines: Indices | list[int]) -> str:
        return _some(self._grid.line_ids[line] for line in lines)


def _mvar_of(found: StateEstimate) -> Matrix:
    near, far = found.values[MVAR]
    return np.asarray(np.where(abs(near) >= abs(far), near, -far))


def _split_in_words(split: SplitBus) -> str:
    def listed(lines: list[str]) -> str:
        return " and ".join(filter(None, (", ".join(lines[:-1]), lines[-1])))

    first, *others = map(listed, sorted(split["busbars"], key=len))
    rest = [f"{each} on {'the other' if len(others) == 1 else 'another'}" for each in others]
    return f"{split['bus']} is split: {first} on one busbar, {', '.join(rest)}"


def _some(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - FEW} more" if len(listed) > FEW else ""
    return ", ".join(listed[:FEW]) + more
