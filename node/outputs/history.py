"""Settled results as JSON lines, in at most two files of bounded size."""

import contextlib
import json
import os
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from typing import Any

from node.config.node import HistoryConfig
from node.errors import UserError
from node.outputs.status_keys import Reply, Status
from node.system.tasks import Backlog, OneCallAtATime
from node.system.text import opened

_FORMAT = 1
_KEYS = (
    "name", "r_cf", "r_cf_stderr", "total_mw", "nodes", "exact", "partial", "alarm",
    "alarm_causes", "stress", "max_loading", "healthy", "stood_in", "r_cf_range", "stress_range",
    "alarm_since", "alarm_rang", "blackout", "alarm_state", "alarm_id",
)  # fmt: skip
_RECORD_START = b'{"format"'
# With ten disputes, five events and the largest verdict, all of whose names need escapes.
_LONGEST_RECORD = 57344
_WAITING_RECORDS = 100


class History:
    """Writes on another thread, so that a slow or full disk never holds up gossip."""

    def __init__(self) -> None:
        self.problem: str | None = None
        self._recorded: set[str] = set()  # the recent events that are in earlier records
        self._backlog: Backlog[tuple[HistoryConfig, bytes]] = Backlog(_WAITING_RECORDS)

    def add(self, config: HistoryConfig, status: Status) -> None:
        recent = status.get("recent_events", [])
        events = [
            {"time": x["time"], "text": x["text"]} for x in recent if x["id"] not in self._recorded
        ]
        self._recorded = {each["id"] for each in recent}
        record = {
            "format": _FORMAT,
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "round": status["result_round"],
            **{key: status.get(key) for key in _KEYS},
            "disputed": status.get("disputed", []),
            "lookahead": _shortened(status.get("lookahead")),
            "events": events[::-1],
        }
        self._backlog.add((config, json.dumps(record).encode() + b"\n"))

    async def run(self) -> None:
        calls = OneCallAtATime()
        while True:
            config, line = await self._backlog.take()
            try:
                await calls.run(partial(append_record, config, line))
                self.problem = None
            except OSError as error:
                self.problem = f"history: cannot write {config.path}: {error.strerror}"


def _shortened(ahead: Mapping[str, Any] | None) -> Reply | None:
    """The worst outage alone, and the advice."""
    kept = ("margin", "relief", "last_resort", "age_s", "lookout")
    return {key: ahead[key] for key in kept} | {"outages": ahead["outages"][:1]} if ahead else None


def append_record(config: HistoryConfig, line: bytes) -> None:
    path = config.path
    if path.is_file():
        _mend_end(config)
        if path.stat().st_size + len(line) > config.max_bytes // 2:
            path.replace(f"{path}.1")
    # One unbuffered write, so that a killed process leaves a whole record or none.
    with open(path, "ab", buffering=0) as file:
        end = file.tell()
        if file.write(line) != len(line):
            file.truncate(end)
            raise OSError(0, "the disk is full")
        os.fsync(file.fileno())


def last_record(config: HistoryConfig) -> Reply:
    """The latest whole record. Empty if there is none, or it cannot be read."""
    with contextlib.suppress(UserError), opened(config.path) as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 2 * _LONGEST_RECORD, 0))
        for line in reversed(file.read().splitlines()):
            if line.startswith(_RECORD_START):
                with contextlib.suppress(ValueError):
                    return dict(json.loads(line))
    return {}


def _mend_end(config: HistoryConfig) -> None:
    """A power cut can still leave half a record, which would spoil the next one too."""
    with open(config.path, "r+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _LONGEST_RECORD, 0))
        unfinished = file.read().rpartition(b"\n")[2]
        if _RECORD_START.startswith(unfinished.rstrip(b"\0")[: len(_RECORD_START)]):
            file.truncate(size - len(unfinished))
        else:
            file.write(b"\n")  # not ours, so it stays
