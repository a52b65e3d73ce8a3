"""A CSV or JSON file that holds the present flows."""

import asyncio
import logging
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from node.errors import UserError
from node.sources.base.freshness import LatestValues
from node.sources.base.source import PointSource
from node.sources.base.values import SomeValues, Value
from node.sources.tables.layout import FileConfig
from node.sources.tables.table_values import TableValues, salvage_snapshot
from node.sources.tables.watched_file import WatchedFile
from node.system import clock
from node.system.text import MIB

log = logging.getLogger(__name__)

_WATCH_HAS_ENDED = 0x8000  # IN_IGNORED
MAX_FILE_BYTES = MIB


class Replacements:
    """Only a rename counts. A file that is written in place may be half done at any moment."""

    def __init__(self, path: Path, on_replaced: Callable[[], None]) -> None:
        self._path, self._name = path, path.name
        self._on_replaced = on_replaced
        self._inotify: Any = None
        self._is_watching = False
        self._is_possible = sys.platform == "linux"

    def watch(self) -> None:
        """Call once the file has been read, since its folder may come late, or be made again."""
        if self._is_watching or not self._is_possible:
            return
        from inotify_simple import INotify, flags

        try:
            if self._inotify is None:
                self._inotify = INotify(nonblocking=True)
                asyncio.get_running_loop().add_reader(self._inotify.fileno(), self._read)
            self._inotify.add_watch(self._path.parent, flags.MOVED_TO)
            self._is_watching = True
        except OSError as error:
            self._is_possible = False
            log.warning("%s is only polled, since it cannot be watched: %s", self._path, error)

    def close(self) -> None:
        if self._inotify:
            asyncio.get_running_loop().remove_reader(self._inotify.fileno())
            self._inotify.close()
        self._inotify, self._is_watching = None, False

    def _read(self) -> None:
        is_replaced = False
        for event in self._inotify.read(timeout=0):
            self._is_watching &= not event.mask & _WATCH_HAS_ENDED
            is_replaced |= event.name == self._name
        if is_replaced:
            self._on_replaced()


class FileSource(PointSource):
    def __init__(self, config: FileConfig) -> None:
        super().__init__(config, config.points)
        self._config = config
        self._latest: LatestValues[str, Value] = LatestValues()
        self._file = WatchedFile(config, MAX_FILE_BYTES, self._parse)
        self._replacements = Replacements(config.path, self._note_replaced)

    async def close(self) -> None:
        self._replacements.close()

    def _parse(self, text: str) -> TableValues:
        return salvage_snapshot(text, str(self._config.path), self._config, self.serving)

    def _note_replaced(self) -> None:
        self._file.note_replaced()
        self.changed.set()

    async def values(self, round_number: int) -> dict[str, Value]:
        config = self._config
        snapshot = await self._file.content()
        if self.hurries:
            self._replacements.watch()
        # Without stale_after, the user vouches that the file is right for as long as it is there.
        seen_at = self._file.written_at if config.stale_after else clock.now()
        if seen_at == -math.inf:
            raise UserError(f"{config.path}: its time is in the future; check the clocks")
        if config.stale_after and clock.now() - seen_at > config.stale_after:
            raise UserError(f"{config.path}: not rewritten for over {config.stale_after:g} s")
        values = snapshot.values(seen_at, self._latest)
        if missing := set(config.expect) - values.keys():
            raise SomeValues(f"{config.path}: lacks the expected line {min(missing)!r}", values)
        return values
