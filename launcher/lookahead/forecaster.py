"""All the steps in one: from line ends to a margin, its outages, and relief."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from launcher.grid.case import Matrix
from launcher.grid.flow import Grid
from launcher.grid.newton import Newton
from launcher.grid.outages import BusBranchModel
from launcher.lookahead.ac_check import AcCheck
from launcher.lookahead.fit import fit
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.margin import BLACKOUT, Margin, Outage, Threats
from launcher.lookahead.relief import Relief
from launcher.lookahead.situation import Situation
from protocol.link.fields import as_name
from protocol.survey.verdict import Analysis, Contingency, Redispatch

SHOWN = 5


class SurveyAnalysis(Analysis):
    """As `gridfly lookahead --json` prints it. With any `problems`, there is no margin."""

    open_lines: list[str]
    problems: list[str]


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


class Forecaster:
    def __init__(self, grid: Grid, blackout: float = BLACKOUT) -> None:
        self.grid, self.wiring, self._blackout = grid, BusBranchModel(grid), blackout
        self._newton = Newton(self.wiring)

    @cached_property
    def model(self) -> str:
        """A digest of all that a verdict depends on, beside the survey."""
        grid = self.grid
        digest = hashlib.sha256(repr((grid.line_ids, self._blackout)).encode())
        for table in (grid.case.bus, grid.case.gen, grid.branches, grid.limits):
            digest.update(table.astype("<f4").tobytes())  # so that rounding does not count
        return digest.hexdigest()[:12]

    def of_ends(self, ends: Iterable[LineEnd]) -> Outlook:
        found = fit(self.wiring, ends)
        outlook = self.of_situation(found.situation) if found.situation else Outlook()
        outlook.problems, outlook.notes = found.problems, found.notes + outlook.notes
        outlook.open_lines, outlook.stations = found.open_lines, found.stations
        return outlook

    def of_situation(self, situation: Situation) -> Outlook:
        threats, check = Threats(situation, self._blackout), self._ac_check(situation)
        in_dc = threats.margin(SHOWN)
        outlook = Outlook(situation, check.lowered(in_dc, threats), in_dc.share)
        if not check.applies:
            outlook.notes.append("voltages are not checked: the model has no plausible AC solution")
        return outlook

    def advise(self, outlook: Outlook, wanted: float = 0.0) -> None:
        """If the margin is under `wanted`."""
        if relief := self.relief_for(outlook, wanted):
            outlook.relief = relief.find()

    def relief_for(self, outlook: Outlook, wanted: float) -> Relief | None:
        """None if none is needed."""
        wanted = max(wanted, 0)
        if not (outlook.situation and outlook.margin and outlook.margin.share < wanted):
            return None
        return Relief(
            outlook.situation, self._blackout, 1 + wanted, self._ac_check(outlook.situation)
        )

    def changes_of(self, moves: Iterable[Redispatch]) -> Matrix:
        """Advice, back from the names in which it was told."""
        by_bus = {(each["cuts_demand"], each["bus"]): each["change_mw"] for each in moves}
        buses = list(map(as_name, self.grid.names))
        return np.array([[by_bus.get((cuts, bus), 0.0) for bus in buses] for cuts in (False, True)])

    def told(self, outlook: Outlook) -> SurveyAnalysis:
        """In names, as JSON has it."""
        margin, ids, moves = outlook.margin, self.grid.line_ids, self._moves(outlook)
        cuts_demand = any(each["cuts_demand"] for each in moves)
        return {
            "margin": _rounded(margin.share) if margin else None,
            "outages": [self._outage(each) for each in margin.worst[:SHOWN]] if margin else [],
            "relief": [] if cuts_demand else moves,
            "last_resort": moves if cuts_demand else [],
            "nearest": self._outage(margin.nearest) if margin and margin.nearest else None,
            "demand_mw": round(outlook.situation.demand_mw, 1) if outlook.situation else None,
            "open_lines": [ids[line] for line in outlook.open_lines],
            "problems": outlook.problems,
            "notes": outlook.notes,
        }

    def _moves(self, outlook: Outlook) -> list[Redispatch]:
        changes = np.zeros((2, 0)) if outlook.relief is None else outlook.relief
        names = self.grid.names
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

    def _outage(self, outage: Outage) -> Contingency:
        return {
            "line": self.grid.line_ids[outage.line],
            "lost_mw": round(outage.lost_mw, 1),
            "trips": [self.grid.line_ids[line] for line in outage.trips],
            "collapse": outage.collapse,
        }

    def _ac_check(self, situation: Situation) -> AcCheck:
        return AcCheck(self._newton, situation, self._blackout)


def _rounded(share: float) -> float:
    """A fatal margin must not become 0."""
    return round(share if share >= 0 else min(share, -1e-4), 4)
