import asyncio
import json
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.local.client import ask
from node.errors import UserError
from node.outputs.status_keys import Reply
from node.outputs.status_socket import MAX_REQUEST_BYTES
from node.sources.file.source import MAX_FILE_BYTES
from node.sources.tables.entries import parse_lines
from node.system.text import decode


@click.command("push")
@click.argument("socket", type=options.PATH)
@click.argument("file", type=options.PATH)
@options.encoding
@options.decimal
def command(socket: Path, file: Path, encoding: str | None, decimal: str | None) -> None:
    """Send the lines in FILE (CSV or JSON; - for standard input) to the node at SOCKET."""
    data, _ = options.read_input(file, MAX_FILE_BYTES)
    answer = asyncio.run(_push(socket, decode(data, file, encoding, fallback=True), file, decimal))
    terminal.warnings(answer.get("warnings", []))
    click.echo(
        f"pushed {answer['lines']} lines: P = {answer['p_mw']:.3f} MW, R_n = {answer['r_n']:.6f}"
    )


async def _push(socket: Path, text: str, file: Path, decimal: str | None) -> Reply:
    """The node reads the file, since only its config knows the columns and limits."""
    request = "push-file " + json.dumps({"text": text, "name": str(file), "decimal": decimal})
    if len(request) < MAX_REQUEST_BYTES:
        try:
            return await ask(socket, request)
        except UserError as error:
            if not str(error).startswith(f"{socket}: unknown request"):
                raise
    # For an older daemon, or a file that fits only without its other columns.
    lines = parse_lines(text, str(file), decimal)
    rows = [{"line": each.id, "flow_mw": each.flow_mw, "limit_mw": each.limit_mw} for each in lines]
    answer = await ask(socket, "push " + json.dumps(rows, separators=(",", ":")))
    return {"lines": len(lines)} | answer
