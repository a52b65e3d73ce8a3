"""Reading a file that someone else rewrites, only when it has changed and is at rest."""

import contextlib
import math
import os
import re
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from node.errors import UserError
from node.sources.tables.layout import TableConfig
from node.sources.tables.table import DELIMITERS
from node.system import clock
from node.system.tasks import OneCallAtATime
from node.system.text import decode, opened, read_limited

T = TypeVar("T")
# A file must stand still this long before it is believed.
_AT_REST_SECONDS = 0.2
# Some file systems round a file's time up.
_ROUNDING_SECONDS = 2


class WatchedFile(Generic[T]):
    def __init__(self, config: TableConfig, limit: int, parse: Callable[[str], T]) -> None:
        self.modified_at = 0.0  # by the wall clock
        self.written_at = -math.inf  # by ours, which no step of the wall clock moves
        self.was_replaced = False  # by a rename, since the last read, so it is whole
        self.folder: tuple[int, int] | None = None  # the device and inode that it was last in
        self._looked_at = -math.inf
        self._config = config
        self._limit = limit
        self._parse = parse
        self._calls = OneCallAtATime()
        self._last: tuple[object, str, T] | None = None

    def note_replaced(self, is_local: bool = False) -> None:
        self.was_replaced = True

    async def content(self) -> T:
        is_whole, self.was_replaced = self.was_replaced, False
        return await self._calls.run(lambda: self._load(is_whole))

    def _note_time(self, modified_at: float) -> None:
        now, age = clock.now(), time.time() - modified_at
        if modified_at != self.modified_at or self._looked_at == -math.inf:
            # A time in the future says nothing, but it has changed since we last looked.
            is_credible = age > -_ROUNDING_SECONDS
            self.written_at = now - max(age, 0) if is_credible else self._looked_at
        self.modified_at, self._looked_at = modified_at, now

    def _load(self, is_whole: bool) -> T:
        path = self._config.path
        # Held open, so that a file that is whole is believed even if a rename has replaced it.
        with opened(path) as file:
            before = os.fstat(file.fileno())
            with contextlib.suppress(OSError):
                self.folder = (folder := os.stat(path.parent)).st_dev, folder.st_ino
            self._note_time(before.st_mtime)
            stamp = before.st_ino, before.st_size, before.st_mtime_ns, before.st_ctime_ns
            if self._last and self._last[0] == stamp:
                return self._last[2]
            data = read_limited(file, path, self._limit)
            if not is_whole and time.time() - self.modified_at < _AT_REST_SECONDS:
                time.sleep(_AT_REST_SECONDS)
            after = os.fstat(file.fileno())
        if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise UserError(f"{path}: still being written; write a new file and rename it")
        text = decode(data, path, self._config.encoding, fallback=True)
        content = self._parse(text)
        if self._last and _cut_short(text, self._last[1]):
            raise UserError(f"{path}: stops in mid-line, so it looks half written; end the line")
        self._last = (stamp, text, content)
        return content


def _cut_short(text: str, previous: str) -> bool:
    """A limit of 120 cut to 12 still parses, but a writer that ends its lines gives it away."""
    if text.endswith(("\n", "]", "}")) or not previous.endswith("\n"):
        return False
    rows, before = text.split("\n"), previous.rstrip("\n").split("\n")
    if len(rows) != len(before):
        return len(rows) < len(before)
    ending, ending_before = (re.split(f"[{DELIMITERS}]", each[-1])[-1] for each in (rows, before))
    return ending != ending_before and ending_before.startswith(ending)
