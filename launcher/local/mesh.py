"""Starting, watching and stopping the processes of a local mesh."""

import asyncio
import contextlib
import multiprocessing
import multiprocessing.forkserver
import multiprocessing.resource_tracker
import os
import resource
import signal
import time
from collections.abc import AsyncIterator, Coroutine
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from launcher import terminal
from launcher.local import child
from launcher.local.client import DOWN, poll
from launcher.local.folder import claimed, write_configs
from launcher.topology import Topology
from node.errors import UserError
from node.outputs.status_socket import Status

# Each node takes about 15 MB of its own.
MAX_LOCAL_NODES = 1000
_START_SECONDS = 120
_STOP_SECONDS = 10
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Besides the daemon, what each node would otherwise import for itself as it starts.
_PRELOADED = [
    "launcher.cli", "numpy.random", "pkgutil", "runpy", "encodings.idna", "node.sources.inline",
    child.__name__,
]  # fmt: skip
_FORKING = multiprocessing.get_context("forkserver")


class LocalMesh:
    def __init__(self, topology: Topology, folder: Path) -> None:
        self.topology = topology
        self.folder = folder
        self._processes: dict[str, BaseProcess] = {}
        self._failed: list[str] = []

    async def statuses(self) -> list[Status]:
        return await poll(self.folder, self.topology.names)

    def is_running(self, name: str) -> bool:
        return name in self._processes

    def start_node(self, name: str, gate: Connection | None = None) -> None:
        files = self.folder / f"{name}.toml", self.folder / f"{name}.log"
        process = _FORKING.Process(target=child.run, args=(*files, gate), name=name)
        process.start()
        self._processes[name] = process
        asyncio.get_running_loop().add_reader(process.sentinel, self._report_exit, name)

    def stop_node(self, name: str) -> None:
        self._processes[name].terminate()

    async def start(self) -> None:
        names = self.topology.names
        holders = write_configs(self.topology, self.folder)
        terminal.say(f"starting {len(names)} nodes in {self.folder}")
        gate, opener = _FORKING.Pipe(duplex=False)
        with gate, opener:
            for name in terminal.tracked(names, len(names), "starting"):
                self.start_node(name, gate)
                await asyncio.sleep(0)
            for holder in holders:
                holder.close()
        await self._wait_until_answering()
        terminal.say(f"all {len(names)} nodes are up")

    def stop(self) -> None:
        for process in self._processes.values():
            asyncio.get_running_loop().remove_reader(process.sentinel)
            process.terminate()
        deadline = time.monotonic() + _STOP_SECONDS
        for process in self._processes.values():
            process.join(max(deadline - time.monotonic(), 0))
            if process.is_alive():
                process.kill()
                process.join()
        self._processes.clear()

    async def _wait_until_answering(self) -> None:
        waiting, deadline = self.topology.names, time.monotonic() + _START_SECONDS
        while waiting:
            await asyncio.sleep(0.05)
            answers = await poll(self.folder, waiting)
            down = [each["name"] for each in answers if each["state"] == DOWN]
            waiting = [name for name in down if self.is_running(name)]
            if failed := self._failed or (waiting if time.monotonic() > deadline else []):
                log = (self.folder / f"{failed[0]}.log").read_text(errors="replace").splitlines()
                raise UserError(f"node {failed[0]} did not start: {''.join(log[-1:])}")

    def _report_exit(self, name: str) -> None:
        process = self._processes.pop(name)
        asyncio.get_running_loop().remove_reader(process.sentinel)
        process.join()
        code, pid_file = process.exitcode or 0, self.folder / f"{name}.pid"
        with contextlib.suppress(OSError):
            if pid_file.read_text().strip() == str(process.pid):
                pid_file.unlink()  # or a later `kill` could hit whoever inherits the number
        if code > 0:
            self._failed.append(name)
        how = f"died of signal {-code}" if code < 0 else f"exited with status {code}"
        terminal.warn(
            f"node {name} {how} and stays down; "
            f"to bring it back: gridfly node {self.folder / name}.toml"
        )
        process.close()


@contextlib.asynccontextmanager
async def running_mesh(topology: Topology, folder: Path | None) -> AsyncIterator[LocalMesh]:
    if len(topology.nodes) > MAX_LOCAL_NODES:
        raise UserError(
            f"{topology.path}: {len(topology.nodes)} nodes are over the limit of "
            f"{MAX_LOCAL_NODES} for a local mesh; use `gridfly simulate`"
        )
    with claimed(folder) as place:
        mesh = LocalMesh(topology, place)
        try:
            await mesh.start()
            yield mesh
        finally:
            mesh.stop()


def run_in_foreground(work: Coroutine[Any, Any, None], duration: float | None = None) -> None:
    """Runs until the work is done, the duration is over, or a signal asks us to stop."""
    _start_fork_server()

    async def supervise() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for each in _STOP_SIGNALS:
            if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
                loop.add_signal_handler(each, stop)
        if duration is not None:
            loop.call_later(duration, stop)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    try:
        asyncio.run(supervise())
    finally:
        _stop_helpers()


def _stop_helpers() -> None:
    """multiprocessing's own two processes would outlive us by a moment; it has no public stop."""
    with contextlib.suppress(AttributeError, OSError):
        vars(multiprocessing.forkserver)["_forkserver"]._stop()
        vars(multiprocessing.resource_tracker)["_resource_tracker"]._stop()


def _start_fork_server() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 4 * MAX_LOCAL_NODES + 256
    if 0 <= soft < wanted:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )
    os.environ["PYTHONSAFEPATH"] = "1"  # a node.py in the user's folder is not ours
    _FORKING.set_forkserver_preload(_PRELOADED)
    # The nodes inherit this, so that Ctrl-C reaches only the launcher, which stops them in order.
    handlers = {
        each: signal.signal(each, signal.SIG_IGN) for each in (signal.SIGINT, signal.SIGHUP)
    }
    try:
        multiprocessing.forkserver.ensure_running()
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
