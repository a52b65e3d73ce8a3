from pathlib import Path

import click

from launcher.commands import options
from launcher.local.lookout import EVERY, run_lookout
from launcher.local.recorder import BUDGET_MB, ROUTINE_SECONDS, FlightRecorder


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
@click.option(
    "--record", type=options.PATH, metavar="DIR",
    help="Keep the surveys round each event there, for `gridfly replay`.",
)  # fmt: skip
@click.option(
    "--record-mb", type=options.Finite(1), default=BUDGET_MB, show_default=True,
    help="The most that they may take.",
)  # fmt: skip
@click.option(
    "--record-every", type=options.Finite(0), default=ROUTINE_SECONDS, show_default=True,
    metavar="SECONDS", help="How often one is kept between events.",
)  # fmt: skip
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
    record: Path | None = None,
    record_mb: float = BUDGET_MB,
    record_every: float = ROUTINE_SECONDS,
) -> None:
    """Keep looking ahead, beside the node at SOCKET, and tell every node what threatens.

    CASE is the grid's model. It waits for the node if that is not running.
    """
    recorder = FlightRecorder(record, record_mb, record_every) if record else None
    model = tolerance, area, lines, own_names, contingencies
    run_lookout(case, socket, every, acceptable, *model, recorder)
