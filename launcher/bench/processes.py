"""Running and metering the real processes that the benchmark starts."""

import asyncio
import ctypes
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, aclosing, contextmanager
from pathlib import Path
from typing import cast

import numpy as np
import psutil

from launcher.bench.base import Figures
from launcher.fleet.topology import Topology
from launcher.local import client
from launcher.local.folder import claimed, write_configs
from launcher.local.report import agreed_status
from launcher.sim.network import UDP_IPV4_HEADER_BYTES
from node.errors import UserError
from node.outputs.status_keys import Status
from node.system import clock
from node.system.text import MIB

GRIDFLY = [sys.executable, "-P", "-m", "launcher"]
_SET_PARENT_DEATH_SIGNAL = 1
_PATIENCE_SECONDS = 90


def _end_with_parent() -> None:
    """Even if that is killed."""
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


@contextmanager
def running(command: Sequence[str | Path], log: Path) -> Iterator[psutil.Popen]:
    with log.open("wb") as output:
        process = psutil.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            preexec_fn=_end_with_parent,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
        try:
            process.wait(20)
        except psutil.TimeoutExpired:
            process.kill()
            process.wait()


def wait_until(
    condition: Callable[[], object], seconds: float, what: str, pause: float = 0.5
) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise UserError(f"gave up waiting for {what} after {seconds:g} s; is the machine busy?")
        time.sleep(pause)


def cpu_percent_over(processes: Sequence[psutil.Process], seconds: float) -> list[float]:
    """Of one core, for each process."""
    before = [sum(each.cpu_times()[:2]) for each in processes]
    time.sleep(seconds)
    after = [sum(each.cpu_times()[:2]) for each in processes]
    return [100 * (b - a) / seconds for a, b in zip(before, after, strict=True)]


def memory_of(processes: Sequence[psutil.Process], label: str = "largest {} MiB") -> Figures:
    """USS is what a process alone holds, and PSS adds its part of what it shares.

    RSS counts all the library code that it has touched, which the system can take back.
    """
    found = [each.memory_full_info() for each in processes]
    most = {x: max(getattr(each, x) for each in found) for x in ("uss", "pss", "rss")}
    return {label.format(kind.upper()): size / MIB for kind, size in most.items()}


class Daemons:
    """Real daemons, started one by one as `gridfly node`, since forked ones would share memory."""

    def __init__(
        self, topology: Topology, folder: Path, cleanup: ExitStack, release: Path | None = None
    ) -> None:
        self.folder, self.names = folder, topology.names
        self.sockets = [folder / f"{name}.sock" for name in self.names]
        self.processes: list[psutil.Process] = []
        python = ["env", f"PYTHONPATH={release.absolute()}"] if release else []
        for name, holder in zip(topology.names, write_configs(topology, folder), strict=True):
            holder.close()
            command = [*python, *GRIDFLY, "node", str(folder / f"{name}.toml")]
            self.processes.append(cleanup.enter_context(running(command, folder / f"{name}.log")))
            wait_until((folder / f"{name}.pid").exists, 60, f"{name} to start", pause=0.02)

    def statuses(self) -> list[Status]:
        return client.running(asyncio.run(client.poll(self.folder, self.names, seconds=30)))

    def total(self, counter: str) -> int:
        return sum(cast(int, status["counters"].get(counter)) for status in self.statuses())

    def bytes_sent(self) -> np.ndarray:
        """By each, with headers."""
        counters = [status["counters"] for status in self.statuses()]
        sent = [x["sent_bytes"] + UDP_IPV4_HEADER_BYTES * x["sent_datagrams"] for x in counters]
        return np.array(sent)

    def have_settled(self) -> bool:
        healthy = [each for each in self.statuses() if each["healthy"]]
        return len(healthy) == len(self.names) and bool(agreed_status(healthy))


@contextmanager
def started(topology: Topology, release: Path | None = None) -> Iterator[Daemons]:
    """`release` is the source folder of another one."""
    with claimed(None) as folder, ExitStack() as cleanup:
        yield Daemons(topology, folder, cleanup, release)


async def first_to_show(
    sockets: Sequence[Path],
    shows: Callable[[Status], bool],
    act: Callable[[], object],
    pause: float,
) -> tuple[float, list[Status]]:
    """When it acted, and each node's first status that shows it. Asking often would slow them."""

    async def first_at(socket: Path) -> Status:
        async with aclosing(client.watch(socket, _PATIENCE_SECONDS)) as stream:
            return await anext(status async for status in stream if shows(status))

    watching = asyncio.gather(*map(first_at, sockets))
    await asyncio.sleep(pause)
    began = clock.now()
    act()
    try:
        return began, await asyncio.wait_for(watching, _PATIENCE_SECONDS)
    except TimeoutError:
        raise UserError("some node has not shown the change; is the machine busy?") from None
