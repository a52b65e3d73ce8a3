import time
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.fleet.topology import load_topology
from launcher.local.folder import claimed
from launcher.local.foreground import run_and_show
from launcher.local.mesh import LocalMesh, run_until_stopped
from node.errors import UserError


@click.command("up")
@click.argument("topology_file", metavar="TOPOLOGY", type=options.PATH)
@options.mesh_folder
@options.duration
@click.option("--web", is_flag=True, help="Serve the live view on loopback.")
@options.port
@options.playback
@click.option("--case", help="With --replay: the grid file that TOPOLOGY was made from.")
def command(
    topology_file: Path,
    folder: Path | None,
    duration: float | None,
    web: bool,
    port: int,
    history: tuple[Path, ...] = (),
    pace: float = options.PACE,
    start: str = "",
    points: Path | None = None,
    case: str | None = None,
) -> None:
    """Run every node of TOPOLOGY as a process on loopback, until Ctrl-C."""
    launched_at = time.monotonic()
    topology = load_topology(topology_file)
    terminal.warnings(topology.warnings())
    web_port = port if web or port else None
    if bool(history) != bool(case):
        raise UserError("give --replay and --case together: a history is read by the model's names")

    async def run() -> None:
        if not case:
            with claimed(folder) as place, LocalMesh(topology, place) as mesh:
                return await run_and_show(mesh, launched_at, web_port)
        from launcher.local.played_history import Playback, replay_through

        lines = topology_file.parent / name if (name := topology.model.lines) else None
        playback = Playback(history, lines, points, pace, start)
        return await replay_through(topology, case, playback, folder, launched_at, web_port)

    run_until_stopped(run(), duration)
