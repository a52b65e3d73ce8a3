"""A lookout's flight recorder: every survey round each event, and a slower record between."""

import csv
import gzip
import io
import logging
import math
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from queue import Full, Queue
from threading import Thread
from typing import NamedTuple

from launcher.lookahead.line_ends import LineEnd
from launcher.replay.samples import RECORDED
from launcher.sheets.cells import as_text
from node.errors import UserError
from node.system import clock
from node.system.logs import StateLog
from node.system.text import MIB, write_atomically
from protocol.metric import Telemetry

log = logging.getLogger("node.lookout")

BUDGET_MB, ROUTINE_SECONDS = 500.0, 300.0
_EVENT, _ROUTINE = "event", "routine"
_OURS = re.compile(rf"({_EVENT}|{_ROUTINE})-\d{{8}}T\d{{6}}\.\d{{3}}Z\.csv\.gz")
_HEADERS = RECORDED, *LineEnd._fields, "bus", "to_bus", *Telemetry._fields
_BEFORE, _AFTER = 15, 15  # surveys
# A file is written again whole for each survey, so that a power cut leaves no half of one.
_MOST_IN_A_FILE, _FILES_IN_THE_BUDGET = 48, 8
_WAITING = 16


class _Survey(NamedTuple):
    at: float  # Unix time
    packed: bytes


@dataclass
class _File:
    kind: str
    surveys: list[_Survey] = field(default_factory=list)


class FlightRecorder:
    def __init__(
        self, folder: Path, budget_mb: float = BUDGET_MB, every: float = ROUTINE_SECONDS
    ) -> None:
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise UserError(f"--record {folder}: no folder can be made: {error.strerror}") from None
        self.problem: str | None = None
        self._folder, self._budget, self._every = folder, budget_mb * MIB, every
        self._recent: deque[_Survey] = deque(maxlen=_BEFORE)
        self._event, self._routine = _File(_EVENT), _File(_ROUTINE)
        self._news: object = None
        self._still_to_keep, self._routine_at = 0, -math.inf
        self._trouble = StateLog(log, "the flight recorder writes again")
        self._waiting: Queue[tuple[float, Sequence[LineEnd], object]] = Queue(_WAITING)
        Thread(target=self._run, daemon=True).start()

    def note(self, at: float, ends: Sequence[LineEnd], news: object) -> None:
        """An event has come if `news` differs from the last. A slow disk holds up no verdict."""
        try:
            self._waiting.put_nowait((at, ends, news))
        except Full:
            self.problem = "the flight recorder's disk does not keep up"

    def wait(self) -> None:
        """Until all that was noted is on disk."""
        self._waiting.join()

    def _run(self) -> None:
        while True:
            at, ends, news = self._waiting.get()
            try:
                self._take(_Survey(at, _packed(_rows(at, ends))), news)
            except (UserError, OSError) as error:
                self.problem = f"the flight recorder loses surveys: {error}"
            self._trouble.note(self.problem, clock.now())
            self._waiting.task_done()

    def _take(self, survey: _Survey, news: object) -> None:
        is_event, self._news = self._news not in (None, news), news
        if is_event and not self._still_to_keep:
            self._event.surveys = list(self._recent)
            self._recent.clear()
        self._still_to_keep = _AFTER if is_event else self._still_to_keep
        if self._still_to_keep:
            self._still_to_keep -= 1
            self._add(self._event, survey)
        else:
            self._recent.append(survey)
        if not 0 <= survey.at - self._routine_at < self._every:
            self._routine_at = survey.at
            self._add(self._routine, survey)

    def _add(self, file: _File, survey: _Survey) -> None:
        most = min(self._budget / _FILES_IN_THE_BUDGET / len(survey.packed), _MOST_IN_A_FILE)
        is_on_disk = file.surveys and self._path_of(file).exists()
        if is_on_disk and len(file.surveys) >= most:
            file.surveys.clear()
        file.surveys = [*file.surveys[-max(int(most), 1) :], survey]
        data = b"".join([_packed([_HEADERS]), *(each.packed for each in file.surveys)])
        self._make_room(path := self._path_of(file), len(data))
        write_atomically(path, data, 0o600, durable=True)
        self.problem = None

    def _path_of(self, file: _File) -> Path:
        began = re.sub("[-:]", "", _time(file.surveys[0].at))
        return self._folder / f"{file.kind}-{began}.csv.gz"

    def _make_room(self, path: Path, size: int) -> None:
        """The oldest goes, of whichever kind takes more, so that neither crowds the other out."""
        if size > self._budget:
            raise UserError("one survey is larger than --record-mb")
        files: dict[str, deque[tuple[Path, int]]] = {_EVENT: deque(), _ROUTINE: deque()}
        for each in sorted(self._folder.iterdir()):
            if (ours := _OURS.fullmatch(each.name)) and each != path:
                files[ours[1]].append((each, each.stat().st_size))
        taken = {kind: sum(size for _, size in its) for kind, its in files.items()}
        while sum(taken.values()) + size > self._budget:
            oldest, freed = files[kind := max(taken, key=taken.__getitem__)].popleft()
            oldest.unlink(missing_ok=True)
            taken[kind] -= freed


def _time(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def _rows(at: float, ends: Sequence[LineEnd]) -> list[Sequence[object]]:
    def marked(names: Sequence[str]) -> list[str]:
        return [as_text(each, False, only_formulas=True) for each in names]

    time = _time(at)
    return [(time, *marked(x[:2]), *x[2:], *marked(x.buses), *x.telemetry) for x in ends]


def _packed(rows: Sequence[Sequence[object]]) -> bytes:
    """Members of gzip may follow each other in one file."""
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return gzip.compress(text.getvalue().encode(), 6, mtime=0)
