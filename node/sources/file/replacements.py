"""Noticing at once that a file has been replaced by a rename, and whether its writer is done."""

import asyncio
import contextlib
import logging
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from node.system import clock

log = logging.getLogger(__name__)

# inotify(7)'s events.
_WRITTEN, _CLOSED, _MOVED_FROM, _MOVED_TO, _WATCH_HAS_ENDED = 0x2, 0x8, 0x40, 0x80, 0x8000
_REMEMBERED_NAMES = 1024
# A writer that keeps the file open for longer is one that rewrites it in place.
_CLOSING_SECONDS = 5.0


class Replacements:
    """Only a rename counts. A file that is written in place may be half done at any moment."""

    def __init__(self, path: Path, on_replaced: Callable[[], None]) -> None:
        self.is_whole = False  # the latest replacement was seen to be closed
        self._path, self._name = path, path.name
        self._on_replaced = on_replaced
        self._inotify: Any = None
        self._watched: tuple[int, tuple[int, int]] | None = None  # the watch, and its folder
        self._is_possible = sys.platform == "linux"
        self._is_closed: dict[str | int, bool] = {}  # by name, or by a rename's cookie
        self._open_until = -math.inf

    @property
    def is_unfinished(self) -> bool:
        """It was renamed into place, and its writer has yet to close it."""
        if self._inotify:
            self._read()
        return clock.now() < self._open_until

    def watch(self, folder: tuple[int, int] | None = None) -> None:
        """Call after each read, since the folder, by device and inode, may be another by then."""
        if not self._is_possible or (self._watched and folder in (None, self._watched[1])):
            return
        from inotify_simple import INotify

        try:
            if self._inotify is None:
                self._inotify = INotify(nonblocking=True)
                asyncio.get_running_loop().add_reader(self._inotify.fileno(), self._read)
            if self._watched:
                with contextlib.suppress(OSError):
                    self._inotify.rm_watch(self._watched[0])
            self._watched, events = None, _WRITTEN | _CLOSED | _MOVED_FROM | _MOVED_TO
            found = os.stat(self._path.parent)
            watch = self._inotify.add_watch(self._path.parent, events)
            self._watched = watch, (found.st_dev, found.st_ino)
        except FileNotFoundError:
            pass  # it is being made anew
        except OSError as error:
            self._is_possible = False
            log.warning("%s is only polled, since it cannot be watched: %s", self._path, error)

    def close(self) -> None:
        if self._inotify:
            asyncio.get_running_loop().remove_reader(self._inotify.fileno())
            self._inotify.close()
        self._inotify, self._watched = None, None

    def _read(self) -> None:
        is_replaced, is_closed = False, self._is_closed
        for watch, mask, cookie, name in self._inotify.read(timeout=0):
            if mask & _WATCH_HAS_ENDED and self._watched and self._watched[0] == watch:
                self._watched = None
            elif mask & _MOVED_FROM and name in is_closed:
                is_closed[cookie] = is_closed.pop(name)
            elif mask & _MOVED_TO and name == self._name:
                # None if it was written elsewhere, or is a link.
                was_closed = is_closed.pop(cookie, None)
                self._open_until = clock.now() + _CLOSING_SECONDS * (was_closed is False)
                is_replaced, self.is_whole = was_closed is not False, bool(was_closed)
            elif mask & _CLOSED and name == self._name and clock.now() < self._open_until:
                is_replaced, self.is_whole, self._open_until = True, True, -math.inf
            elif mask & (_WRITTEN | _CLOSED) and name != self._name:
                is_closed[name] = bool(mask & _CLOSED)
        if len(is_closed) > _REMEMBERED_NAMES:
            is_closed.clear()
        if is_replaced:
            self._on_replaced()
