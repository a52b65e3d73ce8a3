"""A replay from end to end: read, check, judge on every core, and sum up."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from launcher.console import terminal
from launcher.console.parallel import streamed_outcomes, usable_cores
from launcher.grid.flow import Grid
from launcher.grid.naming import first_buses_in
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import LineEnd
from launcher.replay.alarms import RecordedAlarm, ample_margin
from launcher.replay.exports import files_at
from launcher.replay.history import UNEVEN_STEP, History, Readings, Time
from launcher.replay.judging import Judge, Judged, ends_at
from launcher.replay.kept import KeptResults
from launcher.replay.samples import SampleReader
from launcher.replay.signs import turned
from launcher.replay.summary import Summary, duration_in_words
from launcher.replay.tags import MVAR, Tags
from launcher.sheets.sheet import unknown_name
from node.errors import UserError
from node.sources.tables.headers import FLOW
from protocol.settings import Settings, Thresholds

_TIMES_FOR_SIGNS = 24
_NAMED = 20
HOLD = 900.0


def reader_for(
    grid: Grid, lines: Path | None, points: Path | None, encoding: str | None, decimal: str | None
) -> SampleReader:
    tags = Tags(grid, first_buses_in(grid, lines) if lines else {}, points)
    return SampleReader(tags, encoding, decimal)


class Replay:
    def __init__(
        self,
        forecaster: Forecaster,
        reader: SampleReader,
        files: Sequence[Path],
        hold: float,
        every: float | None,
    ) -> None:
        self._forecaster, self.found, self._history = forecaster, reader.found, History()
        self.hold, self.notes = hold, list[str]()
        for file in (each for path in files for each in files_at(path)):
            self._history.add(reader.samples_in(file))
            self._history.date(str(file))
        self.channels = list(self.found.channels)
        self._note_what_is_left_out(reader.names)
        if not (any(x.quantity == FLOW for x in self.channels) and self._history.count(None)):
            raise UserError("\n".join([f"{files[0]}: has no flow with a date", *self.notes]))
        if self.found.is_recorded:  # what a survey lacked, the lookout lacked too
            self.hold = 0.0
        elif not every and self._history.is_uneven(len(self.channels)):
            every = UNEVEN_STEP
            step = duration_in_words(every)
            self.notes.append(f"the tags have times of their own, so every {step} is judged")
        self._every, self._signs = every, np.ones(len(self.channels))
        if not self.found.is_recorded:
            self._mend_signs()
        self.summary = Summary(len(self.channels))

    def judged(
        self,
        settings: Settings,
        thresholds: Thresholds,
        has_margin: bool,
        jobs: int | None,
        resume: Path | None,
        if_needed: bool = False,
        scheduler: str | None = None,
    ) -> Iterator[Judged]:
        """`if_needed` leaves out the margins that could neither raise an alarm nor hold one."""
        ample = ample_margin(thresholds) if if_needed and has_margin else None
        judge = Judge(
            self._forecaster, settings, self.channels, has_margin, ample, self.found.buses
        )
        self.summary.highest_margin = ample
        kept = KeptResults(resume, judge) if resume else None
        alarm, count = RecordedAlarm(thresholds), self._history.count(self._every)
        tasks = ((x, x.values, kept.get(x.values) if kept else None) for x in self._readings())
        outcomes = streamed_outcomes(judge, tasks, min(jobs or usable_cores(), count), scheduler)
        for readings, found in terminal.tracked(outcomes, count, "times"):
            if kept:
                kept.put(readings.values, found)
            failed = (self.channels[x] for x in readings.has_failed.nonzero()[0])
            held = list(dict.fromkeys(x.line for x in failed if x.quantity == FLOW))
            judged = {"time": readings.time.text, **found, "held": held}
            judged |= alarm.review(judged, readings.time.elapsed)
            self.summary.add(readings, judged)
            yield judged
        if hours := self._history.repeated_hours:
            self.notes.append(f"the clocks went back {hours} time(s); that hour comes twice")

    def ends(self) -> Iterator[tuple[Time, list[LineEnd]]]:
        for each in self._readings():
            yield each.time, ends_at(self.channels, each.values, self.found.buses)

    def _readings(self) -> Iterator[Readings]:
        for each in self._history.readings(len(self.channels), self.hold, self._every):
            yield each._replace(values=each.values * self._signs)

    def _note_what_is_left_out(self, names: list[str]) -> None:
        unmatched, history = list(self.found.unmatched), self._history
        self.notes += (f"left out: {unknown_name('line', x, names)}" for x in unmatched[:_NAMED])
        if unmatched[_NAMED:]:
            self.notes.append(f"also left out: {terminal.listed(unmatched[_NAMED:])}")
        self.notes += (f"left out: {each} has no flows" for each in self.found.skipped)
        if history.undated_count:
            examples = ", ".join(map(repr, history.undated))
            self.notes.append(f"left out: {history.undated_count} time(s) with no date: {examples}")

    def _mend_signs(self) -> None:
        apart = max(self._history.count(self._every) // _TIMES_FOR_SIGNS, 1)
        samples = np.array([each.values for each in islice(self._readings(), 0, None, apart)])
        for number in turned(self._forecaster.grid, self.channels, samples):
            end, label = self.channels[number], self.found.labels[number]
            self._signs[number] = -1
            has_mvar = end._replace(quantity=MVAR) in self.found.channels
            self.notes.append(
                f"the sign of {label!r} is turned, by the loops that it is in; it is read as "
                f"positive into {end.node}{', and its MVAr are left as they are' * has_mvar}"
            )
