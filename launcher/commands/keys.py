from pathlib import Path

import click

from launcher.commands import options
from node.errors import UserError
from node.network.keys import key_id, read_keys, write_keys
from protocol.link.sealing import MAX_KEYS

_ring = click.argument("ring", type=options.PATH)
_key = click.argument("wanted", metavar="KEY_ID")


@click.group("keys")
def command() -> None:
    """Rotate the keys in a node's key file, RING: add, then use, then remove.

    Finish each step on every node, with a SIGHUP, before the next.
    """


@command.command("list")
@_ring
def list_keys(ring: Path) -> None:
    """Show the ids of the keys."""
    _show(read_keys(ring))


@command.command()
@_ring
@click.argument("new", metavar="KEY_FILE", type=options.PATH)
def add(ring: Path, new: Path) -> None:
    """Also accept frames sealed with the key in KEY_FILE."""
    keys = list(dict.fromkeys(read_keys(ring) + read_keys(new)))
    if len(keys) > MAX_KEYS:
        raise UserError(f"{ring}: holds at most {MAX_KEYS} keys; remove one first")
    _save(ring, keys)


@command.command()
@_ring
@_key
def use(ring: Path, wanted: str) -> None:
    """Seal with this key from now on."""
    keys = read_keys(ring)
    keys.insert(0, keys.pop(_position(ring, keys, wanted)))
    _save(ring, keys)


@command.command()
@_ring
@_key
def remove(ring: Path, wanted: str) -> None:
    """Stop accepting this key."""
    keys = read_keys(ring)
    position = _position(ring, keys, wanted)
    if position == 0:
        raise UserError(f"{ring}: key {wanted} is the one in use; `use` another first")
    del keys[position]
    _save(ring, keys)


def _position(ring: Path, keys: list[bytes], wanted: str) -> int:
    ids = [key_id(key) for key in keys]
    if wanted not in ids:
        raise UserError(f"{ring}: has no such key; its ids are {', '.join(ids)}")
    return ids.index(wanted)


def _save(ring: Path, keys: list[bytes]) -> None:
    write_keys(ring, keys)
    _show(keys)


def _show(keys: list[bytes]) -> None:
    for position, key in enumerate(keys):
        click.echo(f"{key_id(key)}  {'accepted' if position else 'in use'}")
