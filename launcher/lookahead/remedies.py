"""What would clear violations: closing a line or a busbar coupler, or moving generation."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from launcher.grid.case import Matrix
from launcher.lookahead.ac_check import AcCheck
from launcher.lookahead.margin import Threats
from launcher.lookahead.outage_study import OutageStudy
from launcher.lookahead.programme import DECIMALS, INTACT, Programme, room_of
from launcher.lookahead.situation import Situation
from launcher.lookahead.violations import Violation
from launcher.lookahead.what_if import coupled, switched

CLOSE, COUPLE, REDISPATCH = "close", "couple", "redispatch"
# Switching is tried at so many places, or as many as make up that many lines in all.
_FEWEST_TRIED, _LINES_TRIED, _OFFERED = 2, 10_000, 2
_ROUNDS, _VIOLATIONS_PER_ROUND = 4, 40
# Less than this is not worse: of a loading, and of a voltage in p.u.
_SAME_LOADING, _SAME_VOLTAGE = 0.01, 0.005


class Step(NamedTuple):
    """Each is an alternative to the others."""

    action: str
    name: str  # of the line or the bus
    changes: Matrix | None  # as `Situation.redispatched` takes them
    violations_left: int


class Remedies:
    """A step is offered if its own table is shorter, nothing in that is worse, and it makes no
    outage fatal."""

    def __init__(self, study: OutageStudy, blackout: float) -> None:
        self._study, self._situation, self._blackout = study, study.situation, blackout

    def find(self, shown: Matrix | None = None) -> list[Step]:
        """The moves that are `shown` stay while they clear every overload."""
        if not (self._study.is_ac and len(self._study.table)):
            return []
        most = max(_LINES_TRIED // len(self._situation.flows), _FEWEST_TRIED)
        found = [
            Step(action, name, None, len(after.table))
            for action, name, situation in islice(self._switchings(), most)
            if self._helps(after := self._study.after(situation))
        ]
        found = sorted(found, key=lambda each: each.violations_left)[:_OFFERED]
        return [*found, *filter(None, [self._kept(shown) or self._redispatch()])]

    def _switchings(self) -> Iterator[tuple[str, str, Situation]]:
        """Splits first, and then the lines that are out, from the largest."""
        situation, grid = self._situation, self._situation.grid
        for row in (np.bincount(grid.bus_rows, situation.own_buses) > 1).nonzero()[0].tolist():
            yield COUPLE, grid.names[row], coupled(situation, row)
        is_out = (~situation.switched.closed & situation.own_lines).nonzero()[0]
        rows = grid.rows[is_out[np.argsort(-situation.limits[is_out])]].tolist()
        for row in rows + grid.closable.tolist():
            after = switched(situation, [], [row])
            if after.own_lines[after.grid.rows == row].all():
                yield CLOSE, grid.branch_names[row], after

    def _kept(self, changes: Matrix | None) -> Step | None:
        lowest, highest = room_of(self._situation, may_cut=False)
        if changes is None or changes.shape != lowest.shape:
            return None
        if abs(changes - changes.clip(lowest, highest)).max() > 10.0**-DECIMALS:
            return None
        after = self._study.after(self._situation.redispatched(changes))
        is_good = self._helps(after) and not after.table.overloads
        return Step(REDISPATCH, "", changes, len(after.table)) if is_good else None

    def _redispatch(self) -> Step | None:
        """Each round corrects the linear programme by the table of its last answer."""
        situation, study, tried = self._situation, self._study, list[tuple[Matrix, OutageStudy]]()
        programme = Programme(situation, self._blackout, 1.0, may_cut=False, clears=True)
        changes = np.zeros((2, len(situation.grid.names)))
        while len(tried) < _ROUNDS and study.is_ac and study.table.overloads:
            for each in study.table.overloads[:_VIOLATIONS_PER_ROUND]:
                outage = INTACT if each.outage is None else each.outage
                if not programme.guards(outage):
                    programme.guard(outage)
                programme.relieve((outage, each.place), study.situation.flows, each.value)
            if (found := programme.solve(changes)) is None or np.array_equal(found, changes):
                break
            study = self._study.after(situation.redispatched(changes := found))
            tried.append((changes, study))
        for moves, after in sorted(tried, key=lambda each: len(each[1].table)):
            if self._helps(after):
                return Step(REDISPATCH, "", moves, len(after.table))
        return None

    def _helps(self, after: OutageStudy) -> bool:
        if not all(base.is_solved for base in after.bases):
            return False
        now, then = self._study.table, after.table
        return (
            len(then) < len(now)
            and _is_no_worse(now.overloads, then.overloads, _SAME_LOADING)
            and _is_no_worse(now.voltages, then.voltages, _SAME_VOLTAGE)
            and _unsolved(after) <= _unsolved(self._study)
            and not self._makes_fatal(after)
        )

    def _makes_fatal(self, after: OutageStudy) -> bool:
        """By the margin's rules. The outage of a line that is now open only undoes the step."""
        blackout, listed = self._blackout, self._situation.contingencies
        threats = Threats(after.situation, blackout)
        in_ac = AcCheck(after.newton, after.situation, blackout, after)
        fatal = (threats.losses(blackout) > blackout).nonzero()[0].tolist()
        fatal += [each for each in in_ac.suspects(threats) if in_ac.fatal(each, 1.0)]
        names = {after.situation.contingencies[each].name for each in fatal}
        known = (x for x in listed.studied.nonzero()[0].tolist() if listed[x].name in names)
        losses, now = self._cascades_now
        return any(losses[each] <= blackout and not now.fatal(each, 1.0) for each in known)

    @cached_property
    def _cascades_now(self) -> tuple[Matrix, AcCheck]:
        in_ac = AcCheck(self._study.newton, self._situation, self._blackout, self._study)
        return Threats(self._situation, self._blackout).losses(self._blackout), in_ac


def _is_no_worse(now: list[Violation], then: list[Violation], slack: float) -> bool:
    """At each line or bus: with no outage, and after its worst."""
    intact = {each.place: each.excess for each in now if each.outage is None}
    worst = {each.place: each.excess for each in reversed(now)}
    return all(
        each.excess <= slack + (intact if each.outage is None else worst).get(each.place, 0)
        for each in then
    )


def _unsolved(study: OutageStudy) -> set[str]:
    return {study.situation.contingencies[each].name for each in study.table.unsolved}
