import asyncio
import contextlib
import signal
from pathlib import Path

import click

from launcher.commands import options
from launcher.grid.load import load_grid
from launcher.local.lookout import Lookout, log
from launcher.lookahead.forecaster import Forecaster
from node.outputs.systemd import Systemd
from node.system import logs


@click.command("lookout")
@click.argument("case")
@click.argument("socket", type=options.PATH)
@click.option(
    "--every", type=options.Finite(0.5, 240), default=2.0, show_default=True,
    help="Seconds between surveys.",
)  # fmt: skip
@options.lost
@options.tolerance
def command(case: str, socket: Path, every: float, acceptable: float, tolerance: float) -> None:
    """Keep looking ahead, beside the node at SOCKET, and tell every node what threatens.

    CASE is the grid's model. It waits for the node if that is not running.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logs.configure("info")
    with contextlib.suppress(KeyboardInterrupt):
        grid = load_grid(case, tolerance)
        for note in grid.notes:
            log.info("%s", note)
        lookout = Lookout(Forecaster(grid, acceptable), socket, every)
        log.info(
            "looking out on %d lines every %g s, through %s", len(grid.line_ids), every, socket
        )
        Systemd().notify("READY=1")
        asyncio.run(lookout.run())
