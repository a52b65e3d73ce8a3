import asyncio
import sys
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.local.client import gaps_of, take_survey
from launcher.lookahead.line_ends import format_ends
from node.errors import UserError


@click.command("survey")
@click.argument("socket", type=options.PATH)
@click.option("--sheet", is_flag=True, help="Mark names, or a spreadsheet makes a date of 1-2.")
def command(socket: Path, sheet: bool = False) -> None:
    """Print every shared line end in the mesh of the node at SOCKET, as CSV.

    A flow is positive if it leaves the node. What is missing, and how old the rest is, goes to
    standard error.
    """
    ends, survey = asyncio.run(take_survey(socket))
    for gap in gaps_of(survey):
        terminal.warn(gap)
    if not ends:
        raise UserError(f"{socket}: no node has a reading and share_flows = true")
    sys.stdout.buffer.write(format_ends(ends, sheet).encode())  # UTF-8, whatever the locale
    terminal.note(
        f"{len(ends)} line ends from {survey['nodes']} of {survey['expected_nodes']} nodes, "
        f"at most {survey['lag_s'] + survey['took_s']:.1f} s old"
    )
