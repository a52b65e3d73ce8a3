import time
from pathlib import Path

import click

from launcher import terminal
from launcher.commands import options
from launcher.local.mesh import run_in_foreground, running_mesh
from launcher.local.monitor import follow
from launcher.topology import load_topology


@click.command("up")
@click.argument("topology_file", metavar="TOPOLOGY", type=options.PATH)
@options.mesh_folder
@options.duration
def command(topology_file: Path, folder: Path | None, duration: float | None) -> None:
    """Run every node of TOPOLOGY as a process on loopback, until Ctrl-C."""
    launched_at = time.monotonic()
    topology = load_topology(topology_file)
    for warning in topology.warnings():
        terminal.warn(warning)

    async def run() -> None:
        async with running_mesh(topology, folder) as mesh:
            await follow(mesh, launched_at)

    run_in_foreground(run(), duration)
