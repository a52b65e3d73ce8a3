import asyncio
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.local.client import ask
from launcher.local.folder import CONTROL_SOCKET
from node.errors import UserError, printable

# Recomputing a day of flows takes a while on a machine that is running the demo.
_ANSWER_SECONDS = 30


@click.command("control")
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("action", type=click.Choice(["stop", "start", "trip", "restore"]))
@click.argument("target", metavar="NODE_OR_LINE")
def command(folder: Path, action: str, target: str) -> None:
    """Stop or start a node (bus49), or trip or restore a line (89-92), in the demo at DIR."""
    socket = folder / CONTROL_SOCKET
    if not socket.is_socket():
        raise UserError(f"{folder}: no demo is running here; give the folder that it printed")
    answer = asyncio.run(ask(socket, f"{action} {printable(target)}", _ANSWER_SECONDS))
    terminal.say(answer["done"])
