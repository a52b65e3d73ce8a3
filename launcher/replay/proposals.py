"""Thresholds from a history: for so many alarms a month, or to warn of given events."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from launcher.grid.case import Mask, Matrix
from launcher.replay.history import iso_text
from launcher.replay.summary import INDICATORS, Summary, duration_in_words
from launcher.sheets.reading import read_sheet
from node.errors import UserError
from node.sources.tables.times import DAY, HOUR, joined_stamp, moments_of
from protocol.alarm.watch import MARGIN, R_CF, STRESS, limits_of
from protocol.settings import Thresholds

KEYS = {R_CF: "threshold", STRESS: "stress_threshold", MARGIN: "margin_threshold"}
_MONTH = 30 * DAY
# With fewer alarms or events than this, a threshold says more of chance than of the grid.
_FEWEST = 3
_MOST_OF_THE_TIME = 0.1  # or one endless alarm would pass for few
_CANDIDATES, _DIGITS = 200, 4
_BEFORE_AN_EVENT = 6 * HOUR
_NEEDS_EVERY_MARGIN = (
    "to try a higher margin_threshold, give it with --set, or work out every margin"
)


class Event(NamedTuple):
    name: str
    instant: float


class Proposal(NamedTuple):
    key: str  # in [mesh]
    threshold: float
    alarms_a_month: float
    share_of_time: float
    warnings: list[float | None]  # for each event, in seconds; None if it is missed


class Proposals(NamedTuple):
    purpose: str
    found: list[Proposal]
    doubts: list[str]
    events: Sequence[Event] = ()


def read_events(path: Path) -> list[Event]:
    spellings = {"time": ("timestamp", "datetime", "start", "date"), "event": ("name", "what")}
    sheet = read_sheet(path, ("time",), {x: (x, *more) for x, more in spellings.items()})
    stamps = [joined_stamp(row["date"], row["time"], False) for row in sheet.rows]
    try:
        moments = moments_of(stamps)
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None
    events = []
    for row, stamp, moment in zip(sheet.rows, stamps, moments, strict=True):
        if not (moment and moment.day):
            raise UserError(f"{sheet.place(row)}: {stamp[:40]!r} is no date and time")
        name = f"{iso_text(moment).replace('T', ' ')} {row['event']}"
        events.append(Event(name.strip(), moment.instant))
    return events


def for_a_rate(summary: Summary, alarms_a_month: float, hysteresis: float) -> Proposals:
    """The laxest that keep to it, as do all that are stricter."""
    purpose = f"for at most {alarms_a_month:g} alarm{'s' * (alarms_a_month != 1)} a month"
    if (span := len(summary) * summary.step) < (needed := _FEWEST / alarms_a_month * _MONTH):
        has, needs = map(duration_in_words, (span, needed))
        return Proposals(purpose, [], [f"{has} of history is too short to tell; it takes {needs}"])
    found, doubts = list[Proposal](), list[str]()
    for each in _indicators(summary, hysteresis):
        best = None
        for level in np.nanquantile(each.levels, np.linspace(0, _MOST_OF_THE_TIME, _CANDIDATES)):
            tried = each.tried(level, passes_it=False)
            if tried.alarms_a_month > alarms_a_month or tried.share_of_time > _MOST_OF_THE_TIME:
                break
            if not each.can_tell(tried):
                doubts.append(_NEEDS_EVERY_MARGIN)
                break
            best = tried
        found += filter(None, [best])
    is_late = any(x.key == KEYS[MARGIN] and x.threshold < 0 for x in found)
    silent = "that few alarms would pass over times at which one outage causes a blackout"
    return Proposals(purpose, found, doubts + [silent] * is_late)


def for_events(summary: Summary, events: Sequence[Event], hysteresis: float) -> Proposals:
    """The strictest under which an alarm stands at some time in the hours before each."""
    instants, found = summary.figure("instant"), []
    windows = {
        x: (instants < x.instant) & (instants >= x.instant - _BEFORE_AN_EVENT) for x in events
    }
    within = [each for each in events if windows[each].any()]
    doubts = [f"the history has nothing just before {x.name}" for x in events if x not in within]
    if len(within) < _FEWEST:
        doubts.append(f"{len(within)} event(s) are too few to tell how the next would show")
    for each in _indicators(summary, hysteresis):
        lowest = [np.fmin.reduce(each.levels[windows[event]]) for event in within]
        if np.isfinite(lowest).any():
            tried = each.tried(np.nanmax(lowest), True, [windows[x] for x in within], within)
            found += [tried] * each.can_tell(tried)
            doubts += [_NEEDS_EVERY_MARGIN] * (not each.can_tell(tried))
    return Proposals("to warn of each event", found, doubts, within)


class _Indicator:
    def __init__(self, name: str, summary: Summary, hysteresis: float) -> None:
        self._name, self._summary, self._hysteresis = name, summary, hysteresis
        values = summary.figure(name)
        # As the alarm has them: bad when low.
        self.levels: Matrix = 1 / values.clip(1e-9) if name == STRESS else values + (name == MARGIN)
        self._months = np.isfinite(values).sum() * summary.step / _MONTH

    def tried(
        self,
        level: float,
        passes_it: bool,
        windows: Sequence[Mask] = (),
        events: Sequence[Event] = (),
    ) -> Proposal:
        """Rounded so that the alarm just rises at that level, or just does not."""
        value = 1 / level if self._name == STRESS else level - (self._name == MARGIN)
        upwards = 1 if passes_it != (self._name == STRESS) else -1
        threshold = round(float(value) + upwards * 0.6 * 10.0**-_DIGITS, _DIGITS)
        stands = self._stands(threshold)
        rises = (stands & ~np.append(False, stands[:-1])).nonzero()[0]
        instants, warnings = self._summary.figure("instant"), list[float | None]()
        for window, event in zip(windows, events, strict=True):
            seen = (stands & window).nonzero()[0]
            began = instants[rises[rises <= seen[0]][-1]] if len(seen) else None
            warnings.append(began and float(event.instant - began))
        rate = len(rises) / self._months if self._months else 0.0
        return Proposal(KEYS[self._name], threshold, rate, float(stands.mean()), warnings)

    def can_tell(self, proposal: Proposal) -> bool:
        """Not if its alarm would turn on margins that were left out."""
        highest = self._summary.highest_margin
        if self._name != MARGIN or highest is None:
            return True
        return (1 + proposal.threshold) * (1 + self._hysteresis) <= 1 + highest

    def _stands(self, threshold: float) -> Mask:
        chosen = Thresholds(hysteresis=self._hysteresis)._replace(**{KEYS[self._name]: threshold})
        rises_under, clears_at = limits_of(self._name, chosen)
        is_bad = self.levels < rises_under
        decides = np.where(is_bad | (self.levels >= clears_at), np.arange(len(is_bad)), 0)
        return np.asarray(is_bad[np.maximum.accumulate(decides)])


def _indicators(summary: Summary, hysteresis: float) -> Iterator[_Indicator]:
    found = (_Indicator(name, summary, hysteresis) for name in INDICATORS)
    return (each for each in found if np.isfinite(each.levels).any())
