import os
from pathlib import Path

import click

from launcher.commands import options
from node.errors import UserError
from node.network.keys import format_key, key_id, new_key, write_keys


@click.command("keygen")
@click.argument("file", type=options.PATH, required=False)
def command(file: Path | None) -> None:
    """Write a new mesh key to FILE, readable only by you, or else print it."""
    key = new_key()
    if file is None:
        click.echo(format_key(key))
        return
    if os.path.lexists(file):
        raise UserError(f"{file}: exists, and a key is never overwritten; choose another name")
    write_keys(file, [key])
    click.echo(f"wrote key {key_id(key)} to {file}")
