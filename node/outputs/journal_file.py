"""The journal on disk, as JSON lines, so that events and acts outlive a restart of every node."""

import asyncio
import contextlib
import json
import logging
import os
from functools import partial
from pathlib import Path
from typing import Any

from node.errors import UserError
from node.system.tasks import OneCallAtATime
from node.system.text import MIB, read_bytes, write_atomically
from protocol.errors import BadFrame
from protocol.journal.entries import Entry, parse
from protocol.journal.journal import Kept
from protocol.shift.annunciator import Memory
from protocol.shift.desk import Desk

log = logging.getLogger(__name__)

_FORMAT = 1
_MAX_BYTES = 64 * MIB
# A disk that hangs must not keep an operator waiting. A storm is written in batches.
_WRITE_SECONDS, _SPACING_SECONDS = 2.0, 1.0
_SPARE_LINES = 200


class JournalFile:
    def __init__(self, path: Path, desk: Desk) -> None:
        self.problem: str | None = None
        self._path, self._desk = path, desk
        self._unwritten: dict[str, None] = {}
        self._lines: int | None = None  # in the file; None if it has to be written whole
        self._has_work, self._turn, self._writes = asyncio.Event(), asyncio.Lock(), OneCallAtATime()

    def restore(self, memory: Memory) -> None:
        """What cannot be read is left for the neighbours to bring back."""
        records, (*lines, unfinished) = [], self._read().split(b"\n")
        for line in lines:
            with contextlib.suppress(
                ValueError, TypeError, LookupError, AttributeError, RecursionError, BadFrame
            ):
                records.append(_parsed(line))
        distrusted = (entry.id for entry, _, is_distrusted in records if is_distrusted)
        self._desk.restore((each[:2] for each in records), distrusted, memory)
        self._lines = len(lines) if len(records) == len(lines) and not unfinished else None
        if len(records) < len(lines):
            self._set_aside(f"{self._path}: {len(lines) - len(records)} line(s) are no events")
        self._desk.journal.listeners.append(self._note)

    async def run(self) -> None:
        while await self._has_work.wait():
            await self.store()
            await asyncio.sleep(_SPACING_SECONDS)

    async def store(self) -> None:
        """All that is known by now, or else it sets `problem`."""
        async with self._turn:
            if not self._has_work.is_set():
                return
            self._has_work.clear()
            journal, lines, self._lines = self._desk.journal, self._lines, None
            new, self._unwritten = [*filter(None, map(journal.get, self._unwritten))], {}
            if lines and lines + len(new) <= 2 * len(journal) + _SPARE_LINES:
                write, count = partial(_append, self._path, self._formatted(new)), lines + len(new)
            else:
                whole, count = self._formatted(list(journal)), len(journal)
                write = partial(write_atomically, self._path, whole, 0o600, durable=True)
            cause = "the daemon is stopping"
            try:
                async with asyncio.timeout(_WRITE_SECONDS):
                    await self._writes.run(write)
                self._lines, self.problem = count, None
            except TimeoutError:
                cause = f"{self._path}: the disk does not answer"
            except (UserError, OSError) as error:
                cause = str(error)
            finally:
                if self._lines is None:
                    self.problem = f"events and acts are not being stored here: {cause}"
                    self._has_work.set()

    def _note(self, kept: Kept, is_new: bool) -> None:
        if len(self._unwritten) > 2 * len(self._desk.journal):
            self._unwritten, self._lines = {}, None
        self._unwritten[kept.entry.id] = None
        self._has_work.set()

    def _formatted(self, entries: list[Kept]) -> bytes:
        def record(kept: Kept) -> dict[str, Any]:
            given = {
                key: value for key, value in kept.entry._asdict().items() if value or key == "at_ms"
            }
            flags = {
                "private": not kept.is_shared,
                "distrusted": kept.entry.id in self._desk.distrusted,
            }
            return {"format": _FORMAT, **given, **{key: True for key in flags if flags[key]}}

        return "".join(json.dumps(record(each)) + "\n" for each in entries).encode()

    def _read(self) -> bytes:
        try:
            return read_bytes(self._path, _MAX_BYTES) if os.path.lexists(self._path) else b""
        except UserError as error:
            self._set_aside(str(error))
            return b""

    def _set_aside(self, problem: str) -> None:
        with contextlib.suppress(OSError):
            problem += f"; it is kept as {self._path.replace(f'{self._path}.damaged').name}"
        log.warning("%s", problem)
        self._has_work.set()


def _parsed(line: bytes) -> tuple[Entry, bool, bool]:
    """With whether it is shared, and whether it is distrusted."""
    record = json.loads(line)
    if record["format"] != _FORMAT:
        raise ValueError
    given = Entry(**{key: _as_tuples(record[key]) for key in Entry._fields if key in record})
    return parse(tuple(given)), not record.get("private"), bool(record.get("distrusted"))


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _append(path: Path, data: bytes) -> None:
    with open(path, "r+b") as file:  # one that has gone is written whole, the next time
        file.seek(0, os.SEEK_END)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
