import time
from pathlib import Path
from typing import Any

import click

from launcher import terminal
from launcher.central import case_as_topology, read_contributions
from launcher.commands import options
from launcher.local.mesh import run_in_foreground, running_mesh
from launcher.local.monitor import follow
from launcher.topology import build_topology
from protocol.metric import r_cf

_MESH = {"tick": 0.25, "round": 30, "threshold": 0.67}


@click.command("demo")
@options.mesh_folder
@options.duration
@options.mesh_settings
def command(folder: Path | None, duration: float | None, settings: dict[str, Any]) -> None:
    """Run IEEE 118 as 118 real processes, and show their R_CF beside the exact value."""
    launched_at = time.monotonic()
    data, _ = case_as_topology("ieee118", _MESH | settings, 2.0)
    topology = build_topology(data, Path("ieee118"))
    exact = r_cf(read_contributions(topology))
    terminal.say(f"IEEE 118: the exact R_CF is {exact:.6f}")

    async def run() -> None:
        async with running_mesh(topology, folder) as mesh:
            await follow(mesh, launched_at, lambda _: exact)

    run_in_foreground(run(), duration)
