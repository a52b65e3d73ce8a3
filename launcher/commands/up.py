import time
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.fleet.topology import load_topology
from launcher.local.folder import claimed
from launcher.local.foreground import run_and_show
from launcher.local.mesh import LocalMesh, run_until_stopped


@click.command("up")
@click.argument("topology_file", metavar="TOPOLOGY", type=options.PATH)
@options.mesh_folder
@options.duration
@click.option("--web", is_flag=True, help="Serve the live view on loopback.")
@options.port
def command(
    topology_file: Path, folder: Path | None, duration: float | None, web: bool, port: int
) -> None:
    """Run every node of TOPOLOGY as a process on loopback, until Ctrl-C."""
    launched_at = time.monotonic()
    topology = load_topology(topology_file)
    terminal.warnings(topology.warnings())

    async def run() -> None:
        with claimed(folder) as place, LocalMesh(topology, place) as mesh:
            await run_and_show(mesh, launched_at, port if web or port else None)

    run_until_stopped(run(), duration)
