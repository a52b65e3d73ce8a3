"""The interrogations of one station on one connection: when to ask, and what answers which."""

import math

from node.iec104.asdus import AsduHeader, Cause, Report
from node.sources.iec104.image import ProcessImage
from node.system import clock

_LEAST_SECONDS_APART = 1.0
# Asking early never keeps the station busy for more than a tenth of the time.
_REST = 9
# An answer that pauses this long is over, if the station is not known to say so itself.
_PAUSE_SECONDS = 2.0


class Interrogations:
    def __init__(self, image: ProcessImage) -> None:
        self.is_open = self.is_answered = self.is_refused = False
        self.asked_at = self._ended_at = self._progress_at = -math.inf
        self._image = image
        self._confirms = self._terminates = False
        self._answering = -math.inf  # when the question was sent that answers now belong to
        self._given: set[int] = set()
        self._has_data = False

    @property
    def has_all(self) -> bool:
        return self._given >= self._image.wanted

    def due(self, interrogate: float, max_age: float) -> float:
        renewal = max(self._image.oldest(), self.asked_at) + max_age / 2
        pause = min(_LEAST_SECONDS_APART, interrogate, max_age / 4)
        due = max(min(renewal, self._ended_at + interrogate), self._ended_at + pause)
        if self._image.wants_asking and self._ended_at > self.asked_at:
            due = min(due, self._ended_at + max(pause, _REST * (self._ended_at - self.asked_at)))
        return due

    def begin(self) -> None:
        self.asked_at = self._progress_at = clock.now()
        self.is_open, self._given = True, set()
        self.is_answered = self._has_data = self._image.wants_asking = False

    def abandon_at(self, timeout: float) -> float:
        is_likely_over = self._has_data and (self.has_all or not self._terminates)
        return self._progress_at + (min(_PAUSE_SECONDS, timeout) if is_likely_over else timeout)

    def end(self) -> None:
        self.is_open, self._ended_at = False, self._progress_at
        self._image.end_answer(self._given)

    def note_progress(self, header: AsduHeader) -> None:
        if header.is_refusal:
            if self.is_open:
                self.is_refused = self.is_answered = True
                self.is_open, self._ended_at = False, clock.now()
        elif header.cause == Cause.CONFIRMED:
            self._confirms = True
            self._note_answer()
        elif header.cause == Cause.TERMINATED and self.is_open and self._is_this_one():
            self._terminates = True
            self._note_answer()
            self.end()

    def take(self, reports: list[Report]) -> None:
        if self._is_this_one():
            self._note_answer()
            self._has_data = True
            self._given.update(each.ioa for each in reports)
        for report in reports:
            if report.ioa in self._image.wanted and self._answering > -math.inf:
                self._image.answer(report, self._answering)

    def _is_this_one(self) -> bool:
        """What comes before the confirmation is the rest of the last answer."""
        return self.is_answered or not self._confirms

    def _note_answer(self) -> None:
        self._answering, self._progress_at = self.asked_at, clock.now()
        self.is_answered, self.is_refused = True, False
