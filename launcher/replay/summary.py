"""What is kept of each time for the summary: a few figures, which wait on disk, and counts."""

import re
import weakref
from collections import Counter
from dataclasses import dataclass, field
from tempfile import TemporaryFile

import numpy as np

from launcher.grid.case import Matrix
from launcher.replay.history import Readings, Time
from launcher.replay.judging import Judged
from node.sources.tables.times import DAY, HOUR
from protocol.alarm.watch import MARGIN, R_CF, STRESS

INDICATORS = R_CF, STRESS, MARGIN
_FIGURES = np.dtype([(key, float) for key in ("instant", "elapsed", *INDICATORS)])
_WORST_DAYS = 5
_GAP = 3  # usual steps
# A flow that stays exactly the same for so long, and so many times, may be frozen.
_FROZEN_SECONDS, _FROZEN_TIMES = 6 * HOUR, 6


@dataclass
class Episode:
    began: Time
    ended: Time | None = None  # the first time at which it was clear again
    causes: dict[str, None] = field(default_factory=dict)


class Summary:
    def __init__(self, channels: int) -> None:
        self.first = self.last = Time("", 0, 0)
        self.highest_margin: float | None = None  # any over it counts as this
        self._count, self._waiting, self._figures = 0, TemporaryFile(), np.zeros(0, _FIGURES)  # noqa: SIM115
        weakref.finalize(self, self._waiting.close)
        self.episodes: list[Episode] = []
        self.worst: list[Judged] = []  # at most one of each day
        self.overloaded, self.outages = Counter[str](), Counter[str]()  # in so many times
        self.nearest = Counter[str]()  # the outage that sets the margin
        self.highest: dict[str, tuple[float, str | None]] = {}  # each line's loading and outage
        self.problems, self.overruled = Counter[str](), Counter[str]()
        self._first_problems: dict[str, str] = {}  # each stands for its kind
        self.unjudged = self.with_unread = self.spared = 0
        self.missing, self.frozen_for = np.zeros(channels, int), np.zeros(channels)
        self._values = np.full(channels, np.nan)
        self._since, self._repeats = np.zeros(channels), np.zeros(channels, int)

    def __len__(self) -> int:
        return self._count

    def figure(self, key: str) -> Matrix:
        """By time. NaN where there is none."""
        if len(self._figures) < self._count:
            self._waiting.seek(0)
            self._figures = np.frombuffer(self._waiting.read(), _FIGURES)
        return self._figures[key]

    @property
    def step(self) -> float:
        """The usual one, in seconds."""
        return float(np.median(np.diff(self.figure("elapsed")))) if len(self) > 1 else 0.0

    def gaps(self) -> Matrix:
        """By time: the seconds since the last, if that is far more than usual, and else 0."""
        steps = np.diff(self.figure("elapsed"), prepend=self.first.elapsed)
        return np.asarray(steps * (steps > _GAP * self.step))

    def add(self, readings: Readings, judged: Judged) -> None:
        self.first, self.last = self.first if len(self) else readings.time, readings.time
        margin, highest = judged["margin"], self.highest_margin
        if highest is not None:
            margin = judged["margin_over"] if margin is None else min(margin, highest)
        figures = *readings.time[1:], judged[R_CF], judged[STRESS], margin
        self._waiting.write(np.array(figures, float).tobytes())
        self._count += 1
        self.spared += judged.get("margin_over") is not None
        self._note_alarm(readings.time, judged)
        self._note_table(judged)
        self._note_quality(readings, judged)

    def _note_alarm(self, time: Time, judged: Judged) -> None:
        stands = bool(self.episodes) and self.episodes[-1].ended is None
        if judged["alarm"]:
            self.episodes += [Episode(time)] * (not stands)
            self.episodes[-1].causes |= dict.fromkeys(judged["alarm_causes"])
        elif stands:
            self.episodes[-1].ended = time

    def _note_table(self, judged: Judged) -> None:
        rows = judged["violations"]
        self.overloaded.update({each["line"] for each in rows})
        self.outages.update({each["outage"] for each in rows if each["outage"]})
        self.nearest.update(x["line"] for x in filter(None, [judged["nearest"]]))
        self.nearest.update(x["line"] for x in judged["outages"][:1] if judged["margin"] < 0)
        for each in rows:
            if each["loading"] > self.highest.get(each["line"], (0,))[0]:
                self.highest[each["line"]] = each["loading"], each["outage"]
        if judged["violation_count"] is not None:
            by_day: dict[str, Judged] = {}
            for each in sorted([*self.worst, judged], key=_danger):
                by_day.setdefault(each["time"][:10], each)
            self.worst = list(by_day.values())[:_WORST_DAYS]

    def _note_quality(self, readings: Readings, judged: Judged) -> None:
        self.unjudged += bool(judged["problems"])
        self.with_unread += bool(judged["unread"])
        for problem in judged["problems"][:1]:
            kind = re.split(":| reads ", problem)[0]
            self.problems[self._first_problems.setdefault(kind, problem)] += 1
        self.overruled.update({each["line"] for each in judged["bad_meters"]})
        values, now = readings.values, readings.time.elapsed
        self.missing += np.isnan(values)
        is_same = (values == self._values) & (values != 0)
        self._values, self._repeats = values, (self._repeats + 1) * is_same
        self._since[~is_same] = now
        is_frozen = (self._repeats >= _FROZEN_TIMES) & (now - self._since >= _FROZEN_SECONDS)
        self.frozen_for = np.maximum(self.frozen_for, (now - self._since) * is_frozen)


def duration_in_words(seconds: float) -> str:
    for unit, name, most in ((1, "s", 60), (60, "min", 60), (HOUR, "h", 72)):
        if seconds / unit < most:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / DAY:.3g} days"


def _danger(judged: Judged) -> tuple[float, float]:
    """The worst is the lowest."""
    loading = max((each["loading"] for each in judged["violations"][:1]), default=0)
    return np.inf if judged["margin"] is None else judged["margin"], -loading
