from pathlib import Path

import click

from launcher.commands import options
from launcher.local.lookout import EVERY, run_lookout


@click.command("lookout")
@click.argument("case")
@click.argument("socket", type=options.PATH)
@click.option(
    "--every", type=options.Finite(0.5, 240), default=EVERY, show_default=True,
    help="Seconds between surveys.",
)  # fmt: skip
@options.lost
@options.tolerance
@options.area
@options.lines
@options.own_names
@options.contingencies
def command(
    case: str,
    socket: Path,
    every: float,
    acceptable: float,
    tolerance: float,
    area: str | None = None,
    lines: Path | None = None,
    own_names: bool = False,
    contingencies: Path | None = None,
) -> None:
    """Keep looking ahead, beside the node at SOCKET, and tell every node what threatens.

    CASE is the grid's model. It waits for the node if that is not running.
    """
    run_lookout(case, socket, every, acceptable, tolerance, area, lines, own_names, contingencies)
