"""Being told when a file is replaced, where the system can tell. Polls go on either way."""

import asyncio
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)


class Replacements:
    """Only a rename counts. A file that is written in place may be half done at any moment."""

    def __init__(self, path: Path, on_replaced: Callable[[], None]) -> None:
        self._path = path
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
        from inotify_simple import flags

        events = self._inotify.read(timeout=0)
        self._is_watching &= not any(each.mask & flags.IGNORED for each in events)
        if any(each.name == self._path.name for each in events):
            self._on_replaced()
