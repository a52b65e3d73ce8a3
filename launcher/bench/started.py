"""Real daemons, started one by one as `gridfly node`, since forked ones would share memory."""

import asyncio
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from launcher.bench.processes import running, wait_until
from launcher.fleet.topology import Topology
from launcher.local.client import poll
from launcher.local.folder import claimed, write_configs
from launcher.local.report import agreed_status
from node.outputs.status_socket import Status


class Daemons:
    def __init__(
        self, topology: Topology, folder: Path, cleanup: ExitStack, release: Path | None = None
    ) -> None:
        self.folder, self.names = folder, topology.names
        self.processes: list[psutil.Process] = []
        python = ["env", f"PYTHONPATH={release.absolute()}"] if release else []
        python += [sys.executable, "-P", "-m", "launcher"]
        for name, holder in zip(topology.names, write_configs(topology, folder), strict=True):
            holder.close()
            command = [*python, "node", str(folder / f"{name}.toml")]
            self.processes.append(cleanup.enter_context(running(command, folder / f"{name}.log")))
            wait_until((folder / f"{name}.pid").exists, 60, f"{name} to start", pause=0.02)

    def statuses(self) -> list[Status]:
        return asyncio.run(poll(self.folder, self.names, seconds=30))

    def total(self, counter: str) -> int:
        return sum(status["counters"][counter] for status in self.statuses())

    def have_settled(self) -> bool:
        statuses = self.statuses()
        return bool(agreed_status(statuses)) and all(each.get("healthy") for each in statuses)


@contextmanager
def started(topology: Topology, release: Path | None = None) -> Iterator[Daemons]:
    """`release` is the source folder of another one."""
    with claimed(None) as folder, ExitStack() as cleanup:
        yield Daemons(topology, folder, cleanup, release)
