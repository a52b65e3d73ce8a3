import asyncio
import json
import sys
from pathlib import Path

import click

from launcher.commands import options
from launcher.local.client import ask
from node.sources.file import MAX_FILE_BYTES
from node.tables.lines import parse_lines
from node.text import decode, read_bytes, read_limited


@click.command("push")
@click.argument("socket", type=options.PATH)
@click.argument("file", type=options.PATH)
@options.encoding
@options.decimal
def command(socket: Path, file: Path, encoding: str | None, decimal: str | None) -> None:
    """Send the lines in FILE (CSV or JSON; - for standard input) to the node at SOCKET."""
    if str(file) == "-":
        data = read_limited(sys.stdin.buffer, "standard input", MAX_FILE_BYTES)
    else:
        data = read_bytes(file, MAX_FILE_BYTES)
    lines = parse_lines(decode(data, file, encoding, fallback=True), str(file), decimal)
    rows = [{"line": each.id, "flow_mw": each.flow_mw, "limit_mw": each.limit_mw} for each in lines]
    answer = asyncio.run(ask(socket, "push " + json.dumps(rows, separators=(",", ":"))))
    click.echo(f"pushed {len(lines)} lines: P = {answer['p_mw']:.3f} MW, R_n = {answer['r_n']:.6f}")
