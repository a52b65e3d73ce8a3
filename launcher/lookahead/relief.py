"""A small redispatch that leaves no outage fatal."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice, product

import numpy as np

from launcher.grid.balance import ROUNDING
from launcher.grid.case import Matrix
from launcher.lookahead.ac_check import AcCheck
from launcher.lookahead.margin import Outage, Threats
from launcher.lookahead.programme import DECIMALS, INTACT, MOST_CUT, Programme, room_of
from launcher.lookahead.situation import Situation

# An answer is to bear so much more than is asked for; or else what the meters' errors may hide.
_SPARES = 1.08, 1.02
_PROVEN = _SPARES[-1], 1.0
_ROUNDS, _OUTAGES_PER_ROUND = 8, 24
# Where limits on MW did not help: what is left of an outage's own flow, and of its first victim's.
_OWN_CUT, _VICTIMS_CUT = 0.8, 0.92
# Advice fills no line further than this, since its meters may read low.
_FULL, _ROUNDING_OF_AC = 0.98, 0.002


class Relief:
    """`scale` is the growth of all flows that the grid is then to bear.

    `or_less`: failing that, it will do if the grid bears its present flows.
    """

    def __init__(
        self,
        situation: Situation,
        blackout: float,
        scale: float,
        ac_check: AcCheck,
        or_less: bool = False,
        culprits: Iterable[int] = (),
    ) -> None:
        self._situation, self._blackout, self._ac_check = situation, blackout, ac_check
        self._scales = [scale, 1.0] if or_less and scale > 1 else [scale]
        self._culprits = [*culprits]  # outages that have been fatal in AC, or nearly so

    @cached_property
    def _worst_now(self) -> float:
        threats = Threats(self._situation, self._blackout)
        worst = float(threats.losses(self._blackout).max())
        if worst < self._blackout and self._ac_check.has_fatal(threats):
            return self._blackout
        return worst

    @cached_property
    def _at_stake(self) -> float:
        """The share of demand that the worst cascade takes by its end, or a blackout's."""
        return max(float(Threats(self._situation, self._blackout).losses().max()), self._blackout)

    def find(self, thorough: bool = True) -> Matrix | None:
        """Demand is cut only if generators alone fail. Answers have been through the cascades."""
        for at_stake, scale, spare in self._attempts():
            for changes in reversed(self._search(scale, spare, at_stake, thorough)):
                is_sound = self._is_sound(changes)
                if is_sound and all(self._bears(changes, scale * x, thorough) for x in _PROVEN):
                    return changes
        return None

    def holds(self, changes: Matrix, thorough: bool = True) -> bool:
        """It can be done, overloads no line, leaves no outage fatal, and the worst no worse.

        Unless `thorough`, only as many outages are tried in AC as for a margin.
        """
        return self._is_sound(changes) and self._bears(changes, self._scales[-1], thorough)

    def _is_sound(self, changes: Matrix) -> bool:
        if changes.shape[1] != self._situation.switched.wiring.size:  # from before some switching
            return False
        before, after = self._situation, self._situation.redispatched(changes)
        lowest, highest = room_of(before, may_cut=True)
        cut = changes[1].sum() / (MOST_CUT * before.demand_mw)
        slack = 10.0**-DECIMALS * np.count_nonzero(changes)
        if (
            not changes.any()
            or (changes < lowest - slack).any()
            or (changes > highest + slack).any()
            or abs(np.bincount(before.switched.islands, changes.sum(axis=0))).max() > slack
            or (cut > self._blackout and cut > self._at_stake)
            or (abs(after.flows) > np.maximum(after.continuous_mw, abs(before.flows)) + slack).any()
        ):
            return False
        if self._ac_check.applies and not self._is_borne_in_ac(after):
            return False
        worst = Threats(after, self._blackout).losses(self._blackout).max()
        return bool(worst <= min(self._worst_now + ROUNDING, self._blackout))

    def _attempts(self) -> Iterator[tuple[float, float, float]]:
        """The loss that may be held against a cut of demand, the scale, and the spare. The mildest
        first."""
        yield from product((0, self._blackout), self._scales, _SPARES)
        if self._at_stake > self._blackout:
            yield from product([self._at_stake], self._scales, _SPARES[::-1])

    def _bears(self, changes: Matrix, scale: float, thorough: bool) -> bool:
        return not any(self._fatal(self._situation.redispatched(changes), scale, 1, thorough))

    def _is_borne_in_ac(self, after: Situation) -> bool:
        check = self._ac_check.after(after)
        return check.applies and not self._filled(check)

    def _filled(self, check: AcCheck) -> list[int]:
        most = self._ac_check.loadings().clip(_FULL) + _ROUNDING_OF_AC
        return [*map(int, (check.loadings() > most).nonzero()[0])]

    def _search(self, wanted: float, spare: float, at_stake: float, thorough: bool) -> list[Matrix]:
        aim, scale = (self._situation, self._blackout, wanted), wanted * spare
        programme = Programme(*aim, may_cut=at_stake > 0, at_stake=at_stake)
        changes, tried = np.zeros((2, self._situation.switched.wiring.size)), list[Matrix]()
        for _ in range(_ROUNDS):
            after = self._situation.redispatched(changes)
            in_dc, in_ac = self._fatal(after, scale, _OUTAGES_PER_ROUND, thorough)
            for line in in_dc:
                if programme.guards(line) and line < len(after.flows):
                    programme.ease(programme.source_of(line), after.flows, _OWN_CUT)
                programme.guard(line)
            check = self._ac_check.after(after)
            for line, _, trips, _ in in_ac:
                programme.guard(line)
                if line == INTACT:
                    programme.ease((line, trips[0]), after.flows, _VICTIMS_CUT)
                elif victim := check.first_victim(line, scale):
                    programme.relieve((line, victim[0]), after.flows, victim[1])
                else:
                    programme.ease(programme.source_of(line), after.flows, _OWN_CUT)
            found = programme.solve(changes) if in_dc or in_ac else None
            if found is None or any(np.array_equal(found, each) for each in tried[-2:-1]):
                break
            tried.append(changes := found)
        return tried

    def _fatal(
        self, after: Situation, scale: float, most: int, thorough: bool
    ) -> tuple[list[int], list[Outage]]:
        """In DC; if none is there, those in AC that were so before; and only then all others."""
        threats = Threats(after, self._blackout)
        if lines := threats.fatal_at(scale, most).tolist():
            return lines, []
        check = self._ac_check.after(after)

        def fatal(lines: list[int]) -> list[Outage]:
            return list(islice(filter(None, (check.fatal(line, scale) for line in lines)), most))

        found = fatal(self._culprits)
        if not found:
            found = fatal([x for x in check.suspects(threats, thorough) if x not in self._culprits])
            self._culprits += [each.line for each in found]
        return [], found + [Outage(INTACT, 0, [x]) for x in self._filled(check)]
