"""Reading the source at each round and between rounds, and deciding what the mesh is told."""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import Literal

from node.errors import UserError
from node.readings.line_warnings import line_warnings
from node.readings.sampling_policy import SamplingPolicy
from node.sources.base.source import checked_read
from node.sources.base.values import Reading, SomeLines, refuse_if_short
from node.sources.registry import Measured, open_source
from node.system import clock
from node.system.logs import StateLog
from protocol.link.ends import LineEnds, StationReading
from protocol.metric import Contribution, Line
from protocol.settings import Settings

log = logging.getLogger(__name__)

Quality = Literal["good", "held", "none"]
# Seconds between reads, however often a source says that it has changed.
_SPACING, _SPACING_WITH_DEVICES = 0.02, 0.5
# In polls. A source that tells of a change at each poll's pace is not read twice for it.
_WAIT_AFTER_A_CHANGE = 1.25
_EARLY_TIMER = 0.002  # seconds by which uvloop's can be


class Sampler:
    def __init__(
        self,
        measured: Measured,
        settings: Settings,
        offer: Callable[[Contribution | None], None],
        ends: LineEnds | None = None,
    ) -> None:
        self.source = open_source(measured)
        self.kind = measured.source.kind if measured.source else "inline"
        self.reading: Reading | None = None  # the last good one
        self.error: str | None = None
        self.implausible: tuple[Line, ...] = ()  # in the latest read
        self._policy = policy = measured.policy
        self._settings = settings
        self._fixed = not measured.source
        self._max_age = math.inf if self._fixed else policy.max_age_in(settings)
        self._sampling = SamplingPolicy(policy, settings, self._fixed)
        is_polled = any(part.asks_a_device for part in self.source.parts())
        self._spacing = min(_SPACING_WITH_DEVICES if is_polled else _SPACING, self._sampling.poll)
        self._offer = offer
        self._ends = ends or LineEnds(settings.tick)
        self._ends.follow(self._max_age, 0 if self._fixed else self._sampling.poll)
        self._view: StationReading | None = None
        self._round = self._step = 0
        self._source_log = StateLog(log, "the source is giving readings again")
        self._offer_log = StateLog(log, "our lines count again")
        self._withdrawn = False

    @property
    def offered(self) -> Contribution | None:
        return self._sampling.offered

    @property
    def taken_at(self) -> float | None:
        """Of the offer. None for fixed lines, which do not age."""
        return self._view.taken_at if self._view else None

    @property
    def age(self) -> float | None:
        return clock.now() - self.reading.taken_at if self.reading else None

    @property
    def quality(self) -> Quality:
        if self.age is None or self.age > self._max_age:
            return "none"
        return "held" if self.error else "good"

    @property
    def lines(self) -> tuple[Line, ...]:
        """Empty once they are too old to count."""
        view = self._present()
        return view.lines if view else ()

    @property
    def borrowed(self) -> tuple[str, ...]:
        """The lines that count by their far end's meter."""
        view = self._present()
        return view.borrowed if view else ()

    def warnings(self) -> list[str]:
        return line_warnings(self.lines, self._settings)

    def start_round(self, round_number: int, step: int | None = None) -> None:
        """`step` is what a series plays, if that is not the round's number."""
        self._round, self._step = round_number, round_number if step is None else step
        self.source.changed.set()

    async def run(self) -> None:
        loop, changed, was_told = asyncio.get_running_loop(), self.source.changed, False
        try:
            while True:
                changed.clear()
                round_number = self._round
                await self._read(self._step)
                if round_number == self._round:
                    self._tell_mesh()
                read_at, wait = clock.now(), self._time_to_next_read(was_told)
                poll = loop.call_later(wait, changed.set)
                await changed.wait()
                poll.cancel()
                waited = clock.now() - read_at
                is_same_round = round_number == self._round
                was_told = is_same_round and waited < wait - _EARLY_TIMER
                if was_told and waited < self._spacing:
                    await asyncio.sleep(self._spacing - waited)
        finally:
            await self.source.close()

    def _time_to_next_read(self, was_told: bool) -> float:
        poll, age = self._sampling.poll * (_WAIT_AFTER_A_CHANGE if was_told else 1), self.age
        if self.offered is None or age is None or age > self._max_age:
            return poll
        return min(poll, self._max_age - age + 0.01)

    async def _read(self, step: int) -> None:
        error, got = None, Reading(())
        try:
            got = await checked_read(self.source, step, self._policy, self._settings)
            refuse_if_short(got, self._ends.pairs, self._ends.lines_by_others)
            self.reading = got
        except SomeLines as failure:
            error, got = str(failure), failure.rest
        except UserError as failure:
            error = str(failure)
        except Exception as failure:
            # The whole mesh waits for our word each round, so a library's bug must not end us.
            error = f"the source failed unexpectedly: {failure!r}"
        self._source_log.note(error and f"no new reading: {error}", clock.now())
        self.error, self.implausible = error, got.implausible
        times = {} if self._fixed else got.taken_by_line()
        self._ends.telemetry = got.telemetry
        self._ends.measure(got.lines, times, not error, clock.now())

    def _present(self) -> StationReading | None:
        if self._ends.pairs:
            return self._ends.view(clock.now())
        if self.reading is None or self.quality == "none":
            return None
        taken_at = None if self._fixed else self.reading.taken_at
        return StationReading(self.reading.lines, taken_at, ())

    def _tell_mesh(self) -> None:
        self._view = self._present()
        lines = self._view.lines if self._view else None
        self._withdrawn = lines is None and (self._withdrawn or self.offered is not None)
        news = "withdrawing our contribution; still relaying" if self._withdrawn else None
        self._offer_log.note(news, clock.now())
        if self._sampling.take(lines, self._round, clock.now()):
            self._offer(self.offered)
