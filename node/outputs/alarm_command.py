"""The operator's program, run each time the alarm is raised or cleared."""

import asyncio
import contextlib
import json
import os
import signal
from pathlib import Path

from node.config.node import NodeConfig
from node.outputs.backlog import Backlog
from node.outputs.status_socket import Status

_WAITING_RUNS = 16


class AlarmCommand:
    """Runs one at a time and in order, so that a clear cannot overtake its raise."""

    def __init__(self, folder: Path) -> None:
        self.problem: str | None = None
        self._folder = folder
        self._backlog: Backlog[tuple[NodeConfig, Status]] = Backlog(_WAITING_RUNS)

    def fire(self, config: NodeConfig, status: Status) -> None:
        self._backlog.add((config, status))

    async def run(self) -> None:
        while True:
            config, status = await self._backlog.take()
            failure = await self._execute(config, status)
            self.problem = failure and f"on_alarm: {config.on_alarm[0]} {failure}"

    async def _execute(self, config: NodeConfig, status: Status) -> str | None:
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
