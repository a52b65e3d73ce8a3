"""Each time the alarm is raised or cleared: note it on disk, and run the operator's program."""

import asyncio
import contextlib
import json
import logging
import math
import os
import signal
from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path

from node.config.node import NodeConfig
from node.errors import UserError
from node.outputs.alarm_record import AlarmRecord, read_record, record_path, write_record
from node.outputs.status_keys import Reply
from node.system import clock
from node.system.tasks import OneCallAtATime
from protocol.alarm.evidence import Coverage

log = logging.getLogger(__name__)

_WAITING_RUNS = 16
# A disk that hangs must not keep an alarm from the operator.
_WRITE_SECONDS = 2.0
# After a write that failed; and between those that only follow the figures, to spare the flash.
_RETRY_SECONDS, _SPACING_SECONDS = 1.0, 60.0


class AlarmCommand:
    """Runs one at a time and in order, so that a clear cannot overtake its raise."""

    def __init__(self, folder: Path) -> None:
        self.problem: str | None = None
        self.record_problem: str | None = None
        self._folder = folder
        # When it is full the oldest goes, so the latest word always gets through.
        self._runs = deque[tuple[NodeConfig, Reply, AlarmRecord]](maxlen=_WAITING_RUNS)
        self._has_work = asyncio.Event()
        self._latest: tuple[NodeConfig, AlarmRecord] | None = None
        self._stored: AlarmRecord | None = AlarmRecord(False)  # None if that is not known
        self._tried_at = -math.inf
        self._writes = OneCallAtATime()

    def resume(self, config: NodeConfig) -> bool:
        """True if the last run's alarm was raised."""
        return self.restore(config).raised

    def restore(self, config: NodeConfig) -> AlarmRecord:
        """Finish what the last run left undone."""
        try:
            record = read_record(config)
        except UserError as error:
            # A clear too many is harmless; one too few leaves an operator waiting.
            log.warning("%s; the alarm counts as raised until a result clears it", error)
            return AlarmRecord(True)
        if record.untold:
            self.fire(config, record.untold, record=replace(record, untold=None))
        self._stored = record
        return record

    def keep(self, config: NodeConfig, record: AlarmRecord) -> None:
        """Once a tick, so that a disk that was full gets it as soon as it has room."""
        self._latest, stored = (config, record), self._stored
        if record != stored:
            is_urgent = stored is not None and record.outline() != stored.outline()
            seconds = _RETRY_SECONDS if stored is None else _SPACING_SECONDS
            if is_urgent or clock.now() - self._tried_at >= seconds:
                self._has_work.set()

    def fire(
        self,
        config: NodeConfig,
        status: Reply,
        seen_bad: Coverage | None = None,
        parts: tuple[str, ...] | None = None,
        record: AlarmRecord | None = None,
    ) -> None:
        since = status.get("alarm_since")
        record = record or AlarmRecord(status["alarm"], None, since, seen_bad, parts)
        self._runs.append((config, status, record))
        self._latest = config, record
        self._has_work.set()

    async def run(self) -> None:
        while await self._has_work.wait():
            self._has_work.clear()
            while self._runs:
                config, status, record = self._runs.popleft()
                if config.on_alarm:
                    await self._note(config, replace(record, untold=status))
                    failure = await self._execute(config, status)
                    self.problem = failure and f"on_alarm: {config.on_alarm[0]} {failure}"
            if self._latest and self._latest[1] != self._stored:
                await self._note(*self._latest)

    async def _note(self, config: NodeConfig, record: AlarmRecord) -> None:
        path, cause = record_path(config), None
        try:
            async with asyncio.timeout(_WRITE_SECONDS):
                await self._writes.run(partial(write_record, path, record))
        except TimeoutError:
            cause = f"{path}: the disk does not answer"
        except (UserError, OSError) as error:
            cause = str(error)
        self._stored, self._tried_at = None if cause else record, clock.now()
        self.record_problem = cause and f"the alarm would not survive a restart: {cause}"

    async def _execute(self, config: NodeConfig, status: Reply) -> str | None:
        message = {"event": "raised" if status["alarm"] else "cleared", **status}
        try:
            process = await asyncio.create_subprocess_exec(
                *config.on_alarm,
                cwd=self._folder,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.DEVNULL,
                start_new_session=True,  # so that its own children end with it
            )
        except OSError as error:
            return f"could not start: {error.strerror}"
        try:
            async with asyncio.timeout(config.on_alarm_timeout):
                # uvloop raises RuntimeError if the program has ended without reading.
                with contextlib.suppress(RuntimeError):
                    await process.communicate(json.dumps(message).encode() + b"\n")
                await process.wait()
        except TimeoutError:
            return f"was killed after {config.on_alarm_timeout:g} s"
        finally:
            if process.returncode is None:
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
        return f"exited with status {process.returncode}" if process.returncode else None
