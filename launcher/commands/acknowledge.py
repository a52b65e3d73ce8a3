from pathlib import Path

import click

from launcher.commands import acting, options


@click.command("acknowledge")
@click.argument("socket", type=options.PATH)
@acting.by
@click.option("--note", default="", help="Every gateway shows it.")
@click.option("--id", "ring_id", metavar="ID", help="Only if this is still its latest ring.")
def command(socket: Path, by: str | None, note: str, ring_id: str | None) -> None:
    """Acknowledge the alarm of the node at SOCKET, for every gateway.

    It stays visible, and rings again when it gets worse.
    """
    acting.act(socket, by, action="acknowledge", note=note, id=ring_id)
