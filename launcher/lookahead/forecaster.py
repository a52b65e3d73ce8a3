"""All the steps in one: from line ends to the N-1 table, a margin, and advice."""

import hashlib
from collections.abc import Container, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypedDict

import numpy as np

from launcher.grid.case import Mask, Matrix
from launcher.grid.contingencies import UsersList
from launcher.grid.flow import Grid
from launcher.grid.naming import buses_in
from launcher.grid.newton import Newton
from launcher.lookahead.ac_check import AcCheck
from launcher.lookahead.contingency_file import read_contingencies
from launcher.lookahead.fit import NamedMeter, SplitBus, fit
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.margin import BLACKOUT, Margin, Outage, Threats
from launcher.lookahead.outage_study import OutageStudy
from launcher.lookahead.relief import Relief
from launcher.lookahead.remedies import Remedies, Step
from launcher.lookahead.situation import Situation
from launcher.lookahead.table_rows import in_names, no_table
from launcher.lookahead.what_if import switched
from protocol.link.fields import as_name
from protocol.survey.verdict import Analysis, Contingency, Redispatch, Violations

SHOWN = 5
_LINES_FOR_A_THREAD = 500  # with fewer, two would only wait for the interpreter's lock
_ALLOWANCE = 1.02  # AC flows grow a little faster than demand
_DEEP_SAG = 0.88  # p.u. With a little more demand, such a voltage may give way.
_MOST_GOING_ON = 16  # more take as long as the search
_ONLY_DC = "voltages are not checked: the model has no plausible AC solution"


class SurveyAnalysis(Analysis):
    """As `gridfly lookahead --json` prints it. With any `problems`, there is no margin."""

    open_lines: list[str]
    problems: list[str]
    splits: list[SplitBus]
    bad_meters: list[NamedMeter]


class EstimatedFlow(TypedDict):
    """From the line's first bus in the model."""

    line: str
    flow_mw: float
    flow_mvar: float | None


@dataclass
class Outlook:
    situation: Situation | None = None
    margin: Margin | None = None  # None if there are problems
    dc_share: float | None = None  # the margin before the check in AC
    relief: Matrix | None = None  # as `Situation.redispatched` takes it
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    open_lines: list[int] = field(default_factory=list)
    stations: Mapping[int, str] = field(default_factory=dict)
    grid: Grid | None = None  # as it is operated, if that is not as modelled
    splits: list[SplitBus] = field(default_factory=list)
    bad_meters: list[NamedMeter] = field(default_factory=list)
    mvar: Matrix | None = None
    study: OutageStudy | None = None  # which has the table
    remedies: list[Step] = field(default_factory=list)
    shelved: list[str] = field(default_factory=list)  # contingencies
    margin_unshelved: float | None = None


class Forecaster:
    def __init__(
        self,
        grid: Grid,
        blackout: float = BLACKOUT,
        area: Mask | None = None,
        listed: UsersList | None = None,
    ) -> None:
        """`area` is by bus. Outages and advice are then for it, and `blackout` is of its demand."""
        self.grid, self.wiring, self._blackout = grid, grid.wiring, blackout
        self.area, self._listed = area, listed
        self._newton = Newton(self.wiring)

    @classmethod
    def from_options(
        cls, grid: Grid, blackout: float, area: str | None, contingencies: Path | None
    ) -> "Forecaster":
        """As `--area` and `--contingencies` give them."""
        listed = read_contingencies(grid, contingencies) if contingencies else None
        return cls(grid, blackout, buses_in(grid, area) if area else None, listed)

    @cached_property
    def model(self) -> str:
        """A digest of all that a verdict depends on, beside the survey."""
        grid = self.grid
        digest = hashlib.sha256(repr((grid.line_ids, self._blackout)).encode())
        for table in (grid.case.bus, grid.case.gen, grid.branches, grid.limits):
            digest.update(table.astype("<f4").tobytes())  # so that rounding does not count
        digest.update(b"" if self.area is None else self.area.tobytes())
        digest.update(b"" if self._listed is None else repr(self._listed).encode())
        return digest.hexdigest()[:12]

    def of_ends(self, ends: Iterable[LineEnd]) -> Outlook:
        return self.with_margin(self.estimated(ends))

    def estimated(self, ends: Iterable[LineEnd]) -> Outlook:
        """With no margin yet, which takes much longer than the table."""
        found = fit(self.wiring, ends, self.area)
        outlook = self._outlook_of(found.situation) if found.situation else Outlook()
        outlook.problems, outlook.notes = found.problems, found.notes + outlook.notes
        outlook.open_lines, outlook.stations = found.open_lines, found.stations
        outlook.grid, outlook.mvar = found.grid, found.mvar
        outlook.splits, outlook.bad_meters = found.splits, found.bad_meters
        return outlook

    def of_case(self) -> Outlook:
        situation = Situation.of_case(self.wiring)
        return self.of_situation(situation if self.area is None else situation.within(self.area))

    def of_situation(self, situation: Situation) -> Outlook:
        return self.with_margin(self._outlook_of(situation))

    def with_margin(self, outlook: Outlook) -> Outlook:
        if outlook.study:
            check = self._ac_check(study := outlook.study)
            with ThreadPoolExecutor(1) as pool:
                if len(study.situation.flows) > _LINES_FOR_A_THREAD:
                    pool.submit(lambda: study.table)  # if it fails here, it does so again below
                threats = Threats(study.situation, self._blackout)
                in_dc = threats.margin(SHOWN)
            outlook.margin, outlook.dc_share = check.lowered(in_dc, threats), in_dc.share
            outlook.notes += [_ONLY_DC] * (not check.applies)
        return outlook

    def margin_without(self, outlook: Outlook, names: Container[str]) -> float | None:
        """If those contingencies, by their names on the wire, were not studied."""
        if not (whole := outlook.study):
            return None
        listed = (situation := replace(whole.situation)).contingencies
        listed.studied[[x for x in range(len(listed)) if as_name(listed[x].name) in names]] = False
        study = OutageStudy(whole.newton, situation)
        study.overtaken = whole.overtaken
        margin = self.with_margin(Outlook(situation, study=study)).margin
        return _rounded(margin.share) if margin else None

    def is_surely_over(self, outlook: Outlook, share: float) -> bool:
        """Whether the margin is, with no search for it. The table names the outages that could go
        on at those flows. If they are few, and none is nearly fatal, nothing is."""
        if not (study := outlook.study):
            return False
        table, scale = study.table, (1 + share) * _ALLOWANCE
        going_on = {*table.unsolved, *(table.strains * scale >= 1).nonzero()[0].tolist()}
        sagging = {each.outage for each in table.voltages if each.value < _DEEP_SAG}
        going_on |= {each for each in sagging if each is not None}
        if None in sagging or len(going_on) > _MOST_GOING_ON:
            return False
        check = AcCheck(study.newton, study.situation, self._blackout / 2, study)
        if check.applies and any(check.fatal(x, at) for x in going_on for at in (scale, 1.0)):
            return False
        return not len(Threats(study.situation, self._blackout).fatal_at(scale, 1))

    def what_if(self, outlook: Outlook, opened: Sequence[int], closed: Sequence[int]) -> Outlook:
        """After those rows of the case are switched."""
        if not (before := outlook.study):
            return outlook
        study = before.after(situation := switched(before.situation, opened, closed))
        cut_off = (before.situation.with_reserves.demand - situation.with_reserves.demand).sum()
        notes = [f"{cut_off:,.1f} MW of demand is then cut off"] * bool(cut_off > 0.05)
        notes += [each for each in outlook.notes if each != _ONLY_DC]
        if not situation.flows.any() or (before.is_ac and not study.is_ac):
            why = "the voltage gives way" if situation.flows.any() else "no power flows"
            return Outlook(problems=[f"after this switching, {why}"], notes=notes)
        after = replace(outlook, situation=situation, study=study, grid=situation.grid, mvar=None)
        after.relief, after.remedies, after.notes = None, [], notes
        after.open_lines = (~situation.switched.closed).nonzero()[0].tolist()
        return self.with_margin(after)

    def advise(self, outlook: Outlook, wanted: float = 0.0) -> None:
        """If the margin is under `wanted`."""
        if relief := self.relief_for(outlook, wanted, or_less=True):
            outlook.relief = relief.find()

    def relief_for(self, outlook: Outlook, wanted: float, or_less: bool = False) -> Relief | None:
        """None if none is needed. `or_less`: to end a threat will do, if no more can be had."""
        wanted, margin = max(wanted, 0), outlook.margin
        if not (outlook.situation and margin and margin.share < wanted):
            return None
        check = self._ac_check(outlook.study or self._study_of(outlook.situation))
        culprits = dict.fromkeys(each.line for each in (margin.nearest, *margin.worst[:1]) if each)
        or_less &= margin.share < 0
        return Relief(outlook.situation, self._blackout, 1 + wanted, check, or_less, culprits)

    def remedies_for(self, outlook: Outlook, shown: Iterable[Step] = ()) -> list[Step]:
        """For its violations. That takes a table for each step that is tried."""
        if not outlook.study:
            return []
        moves = next((each.changes for each in shown if each.changes is not None), None)
        return Remedies(outlook.study, self._blackout).find(moves)

    def changes_of(self, moves: Iterable[Redispatch], grid: Grid | None = None) -> Matrix:
        """Advice, back from the names in which it was told."""
        by_bus = {(each["cuts_demand"], each["bus"]): each["change_mw"] for each in moves}
        buses = list(map(as_name, (grid or self.grid).names))
        return np.array([[by_bus.get((cuts, bus), 0.0) for bus in buses] for cuts in (False, True)])

    def told(self, outlook: Outlook) -> SurveyAnalysis:
        """In names, as JSON has it."""
        margin, moves = outlook.margin, self._moves(outlook, outlook.relief)
        ids, situation = (outlook.grid or self.grid).line_ids, outlook.situation
        cuts_demand = any(each["cuts_demand"] for each in moves)
        named = partial(_outage, situation)
        return {
            "margin": _rounded(margin.share) if margin else None,
            **self.table(outlook),
            "outages": [*map(named, margin.worst[:SHOWN])] if margin else [],
            "relief": [] if cuts_demand else moves,
            "last_resort": moves if cuts_demand else [],
            "nearest": named(margin.nearest) if margin and margin.nearest else None,
            "demand_mw": round(situation.demand_mw, 1) if situation else None,
            "open_lines": [ids[line] for line in outlook.open_lines],
            "problems": outlook.problems,
            "notes": [*outlook.notes, *(outlook.study.assumptions() if outlook.study else ())],
            "splits": outlook.splits,
            "bad_meters": outlook.bad_meters,
        }

    def table(self, outlook: Outlook) -> Violations:
        study = outlook.study
        found = in_names(study.table, study.situation) if study else no_table()
        found["remedies"] = [
            {
                "action": each.action,
                "name": each.name,
                "moves": self._moves(outlook, each.changes),
                "violations_left": each.violations_left,
            }
            for each in outlook.remedies
        ]
        return found

    def flows(self, outlook: Outlook) -> list[EstimatedFlow]:
        if not outlook.situation:
            return []
        ids, mw = (outlook.grid or self.grid).line_ids, outlook.situation.flows.round(3).tolist()
        mvar = [None] * len(ids) if outlook.mvar is None else outlook.mvar.round(3).tolist()
        rows = zip(ids, mw, mvar, strict=True)
        return [{"line": line, "flow_mw": p, "flow_mvar": q} for line, p, q in rows]

    def _moves(self, outlook: Outlook, changes: Matrix | None) -> list[Redispatch]:
        changes = np.zeros((2, 0)) if changes is None else changes
        names = (outlook.grid or self.grid).names
        moves: list[Redispatch] = [
            {
                "node": outlook.stations.get(bus, names[bus]),
                "bus": names[bus],
                "change_mw": float(changes[kind, bus]),
                "cuts_demand": bool(kind),
            }
            for kind, bus in np.argwhere(changes).tolist()
        ]
        return sorted(moves, key=lambda each: -abs(each["change_mw"]))

    def _outlook_of(self, situation: Situation) -> Outlook:
        situation = replace(situation, listed=self._listed) if self._listed else situation
        return Outlook(situation, study=self._study_of(situation))

    def _study_of(self, situation: Situation) -> OutageStudy:
        is_modelled = situation.grid is self.grid
        return OutageStudy(
            self._newton if is_modelled else Newton(situation.grid.wiring), situation
        )

    def _ac_check(self, study: OutageStudy) -> AcCheck:
        return AcCheck(study.newton, study.situation, self._blackout, study)


def _outage(situation: Situation | None, outage: Outage) -> Contingency:
    assert situation
    lost, ids = situation.contingencies[outage.line], situation.grid.line_ids
    return {
        "line": lost.name,
        "kind": lost.kind,
        "lost_mw": round(outage.lost_mw, 1),
        "trips": [ids[line] for line in outage.trips],
        "collapse": outage.collapse,
    }


def _rounded(share: float) -> float:
    """A fatal margin must not become 0."""
    return round(share if share >= 0 else min(share, -1e-4), 4)
