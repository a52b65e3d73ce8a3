"""Starting, watching and stopping the processes of a local mesh."""

import asyncio
import contextlib
import math
import multiprocessing
import multiprocessing.forkserver
import multiprocessing.resource_tracker
import os
import random
import resource
import shlex
import signal
import time
from collections.abc import Coroutine, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Self

from launcher.console import terminal
from launcher.console.parallel import usable_cores
from launcher.fleet.topology import Topology
from launcher.local import child
from launcher.local.client import DOWN, StatusOrDown, poll
from launcher.local.folder import write_configs
from node.errors import UserError

# Each node takes about 15 MB of its own.
MAX_LOCAL_NODES = 1000
_START_SECONDS = 120
_STOP_SECONDS = 10
# On a crowded machine a node can be slow to answer without being down.
_BUSY_NODE_SECONDS = 10
_FORKING = multiprocessing.get_context("forkserver")
_PROBE_ITERATIONS = 100_000
_PROBES = 7
# One gossiping node needs this much of a core for a tick, in units of the probe's duration.
_PROBES_PER_NODE_TICK = 0.5
_TICK_STEP = 0.05
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Besides the daemon, what each node would otherwise import for itself as it starts.
_PRELOADED = [
    "launcher.cli", "numpy.random", "pkgutil", "runpy", "encodings.idna", "node.outputs.http",
    "node.sources.series.source", "protocol.gossip.gossip",
    child.__name__,
]  # fmt: skip


class LocalMesh:
    def __init__(self, topology: Topology, folder: Path, phase_scatter: float = 0.0) -> None:
        """Each node starts at a random phase of its round, up to `phase_scatter`."""
        if len(topology.nodes) > MAX_LOCAL_NODES:
            raise UserError(
                f"{topology.path}: {len(topology.nodes)} nodes are over the limit of "
                f"{MAX_LOCAL_NODES} for a local mesh; use `gridfly simulate`"
            )
        self._phase_scatter = phase_scatter
        self.topology = topology
        self.folder = folder
        self._processes: dict[str, BaseProcess] = {}
        self._lookouts: list[BaseProcess] = []
        self._failed: list[str] = []

    def __enter__(self) -> Self:
        return self

    async def statuses(self, names: Sequence[str] = ()) -> list[StatusOrDown]:
        return await poll(self.folder, names or self.topology.names, _BUSY_NODE_SECONDS)

    def is_running(self, name: str) -> bool:
        return name in self._processes

    def start_node(self, name: str, gate: Connection | None = None) -> None:
        files = self.folder / f"{name}.toml", self.folder / f"{name}.log"
        phase = random.uniform(0, self._phase_scatter)
        process = _FORKING.Process(target=child.run, args=(*files, phase, gate), name=name)
        process.start()
        self._processes[name] = process
        asyncio.get_running_loop().add_reader(process.sentinel, self._report_exit, name)

    def start_lookout(
        self, case: str, beside: str, contingencies: Path | None = None, **model: Any
    ) -> BaseProcess:
        """`model` has more arguments of `run_lookout`."""
        files = self.folder / f"{beside}.sock", self.folder / f"{beside}.lookout.log"
        given = case, *files, contingencies
        process = _FORKING.Process(target=child.look_out, args=given, kwargs=model)
        process.start()
        self._lookouts.append(process)
        return process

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

    def __exit__(self, *_: object) -> None:
        processes = [*self._lookouts, *self._processes.values()]
        for process in processes:
            asyncio.get_running_loop().remove_reader(process.sentinel)
            process.terminate()
        deadline = time.monotonic() + _STOP_SECONDS
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
            if process.is_alive():
                process.kill()
                process.join()
        self._processes.clear()

    async def wait_until_answering(self) -> None:
        waiting, deadline = self.topology.names, time.monotonic() + _START_SECONDS
        while waiting:
            await asyncio.sleep(0.05)
            answers = await poll(self.folder, waiting, _BUSY_NODE_SECONDS)
            down = [each["name"] for each in answers if each["state"] == DOWN]
            waiting = [name for name in down if self.is_running(name)]
            if self._failed:
                name = self._failed[0]
                log = (self.folder / f"{name}.log").read_text(errors="replace").splitlines()
                cause = "".join(log[-1:]).removeprefix("error: ")
                raise UserError(f"node {name} did not start: {cause}")
            if waiting and time.monotonic() > deadline:
                raise UserError(
                    f"node {waiting[0]} is running, but has not answered in {_START_SECONDS} s; "
                    "if the machine is overloaded, give the mesh a longer tick"
                )
        terminal.say(f"all {len(self.topology.nodes)} nodes are up")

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
            f"to bring it back: gridfly node {shlex.quote(f'{self.folder / name}.toml')}"
        )
        process.close()


def shortest_tick(nodes: int) -> float:
    """At a shorter one, answers queue up faster than they are sent, and nothing settles."""
    busy = nodes * _PROBES_PER_NODE_TICK * min(_probe() for _ in range(_PROBES)) / usable_cores()
    return round(math.ceil(busy / _TICK_STEP) * _TICK_STEP, 2)


def _probe() -> float:
    began = time.process_time()
    sum(i * i for i in range(_PROBE_ITERATIONS))
    return time.process_time() - began


def run_until_stopped(work: Coroutine[Any, Any, None], duration: float | None = None) -> None:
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
        allowed = wanted if hard < 0 else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    os.environ["PYTHONSAFEPATH"] = "1"  # a node.py in the user's folder is not ours
    multiprocessing.set_forkserver_preload(_PRELOADED)
    # The nodes inherit this, so that Ctrl-C reaches only the launcher, which stops them in order.
    ignored = (signal.SIGINT, signal.SIGHUP)
    handlers = {each: signal.signal(each, signal.SIG_IGN) for each in ignored}
    try:
        multiprocessing.forkserver.ensure_running()
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
