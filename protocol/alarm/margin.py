"""Which of the lookouts' verdicts count as evidence for the margin's alarm."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from protocol.alarm.evidence import Coverage, Evidence

if TYPE_CHECKING:
    from protocol.survey.board import DatedVerdict


class VerdictEvidence:
    def __init__(self) -> None:
        self.lacking_at = -math.inf  # when the mesh last lacked a node, as a survey then may
        self.covered_since = -math.inf  # when the nodes that are counted last changed
        self._coverage: Coverage | None = None
        self._first_bad_at = math.inf  # the first survey that was bad, in this alarm
        self._dissenters: set[str] = set()
        self.looked_at = math.inf  # when the tally's latest wave began
        self._good_surveys: dict[str, tuple[float, float]] = {}  # each lookout's last two in a row

    def start_alarm(self) -> None:
        self._first_bad_at, self._dissenters = math.inf, set()

    def weigh(
        self,
        working: "list[DatedVerdict]",
        rises_under: float,
        seen: Evidence,
        noted: Evidence | None,
        now: float,
    ) -> Evidence:
        """`seen` is of the tally's result, and `noted` of what has raised the alarm."""
        bad = [each for each in working if 1 + each.margin < rises_under]
        self._note_dissent(working, bad)
        self._good_surveys = {
            x.verdict["lookout"]: self._surveys_to(x) for x in working if x not in bad
        }
        if seen.coverage != self._coverage:
            self._coverage, self.covered_since = seen.coverage, now
        counting = bad or self._vouching(working, noted)
        return replace(
            seen,
            read_at=max(map(self._read_at, counting), default=-math.inf),
            lookouts=frozenset(map(self._lookout_of, counting)),
            unread=min((each.verdict.get("unread", 0) for each in counting), default=0),
        )

    def _surveys_to(self, notice: "DatedVerdict") -> tuple[float, float]:
        known = self._good_surveys.get(notice.verdict["lookout"], (-math.inf, -math.inf))
        return known if known[1] == notice.began else (known[1], notice.began)

    def _read_at(self, notice: "DatedVerdict") -> float:
        """One that tells no model does not say what its survey lacked. So it takes two in a row,
        and a wave since the first, which shows who was there."""
        good = self._good_surveys.get(notice.verdict["lookout"])
        if not good or notice.verdict.get("model"):
            return notice.began
        return good[0] if good[0] <= self.looked_at else -math.inf

    def _vouching(
        self, working: "list[DatedVerdict]", noted: Evidence | None
    ) -> "list[DatedVerdict]":
        """Each must be new and whole enough by itself. If none is, the youngest shows why."""
        since, unread = (noted.read_at, noted.unread) if noted else (-math.inf, math.inf)
        new = (each for each in working if self._read_at(each) > max(since, self.lacking_at))
        return [x for x in new if x.verdict.get("unread", 0) <= unread] or working[:1]

    def _note_dissent(self, working: "list[DatedVerdict]", bad: "list[DatedVerdict]") -> None:
        """A lookout that tells no model has another if it finds good what one still finds bad."""
        self._first_bad_at = min([self._first_bad_at, *(each.began for each in bad)])
        for each in working:
            if each in bad:
                self._dissenters.discard(each.verdict["lookout"])
            elif bad and each.began > self._first_bad_at:
                self._dissenters.add(each.verdict["lookout"])

    def _lookout_of(self, notice: "DatedVerdict") -> tuple[str, str]:
        name, model = notice.verdict["lookout"], notice.verdict.get("model", "")
        return name, model or name * (name in self._dissenters)
