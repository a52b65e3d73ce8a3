import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

import click
from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from launcher.commands import options
from launcher.console import terminal
from launcher.local import client
from launcher.local.client import StatusOrDown, poll, running
from launcher.local.folder import node_names
from launcher.local.report import mesh_table, node_lines, state_counts
from node.errors import UserError, printable
from node.outputs.status_keys import Status

_POLL_SECONDS = 1.0


@click.command("status")
@click.argument("target", metavar="SOCKET_OR_DIR", type=options.PATH)
@options.as_json
@click.option("--watch", is_flag=True, help="Keep showing changes, until Ctrl-C.")
def command(target: Path, as_json: bool, watch: bool) -> None:
    """Show the node behind a status socket, or every node of the local mesh in a folder."""
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_show(target, as_json, watch))


async def _show(target: Path, as_json: bool, watch: bool) -> None:
    updates = _mesh_updates(target, watch) if target.is_dir() else _node_updates(target, watch)
    if watch and not as_json and terminal.out.is_terminal:
        with Live(console=terminal.out, auto_refresh=False) as live:
            async for update in updates:
                live.update(_rendered(update), refresh=True)
        return
    async for update in updates:
        if as_json:
            terminal.print_json(update, indent=None)
        else:
            terminal.out.print(_rendered(update))


def _rendered(update: Status | list[StatusOrDown]) -> RenderableType:
    if isinstance(update, list):
        return Group(Text(state_counts(update)), mesh_table(update))
    return Text("\n".join(map(printable, node_lines(update))))


async def _node_updates(path: Path, watch: bool) -> AsyncIterator[Status | list[StatusOrDown]]:
    if not watch:
        yield await client.status_at(path)
        return
    async for status in client.watch(path):
        yield status


async def _mesh_updates(folder: Path, watch: bool) -> AsyncIterator[Status | list[StatusOrDown]]:
    if not (names := node_names(folder)):
        raise UserError(f"{folder}: no mesh here; give the --dir of `gridfly up`, or a socket")
    while True:
        statuses = await poll(folder, names)
        if not watch and not running(statuses):
            raise UserError(f"{folder}: none of its {len(names)} nodes is running")
        yield statuses
        if not watch:
            return
        await asyncio.sleep(_POLL_SECONDS)
