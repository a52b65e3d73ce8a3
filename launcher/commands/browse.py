import asyncio
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from launcher.browsing.found import POWER, Found, sheet_of
from launcher.browsing.scl import SclStation
from launcher.commands import options
from launcher.console import terminal
from launcher.sheets.sheet import SheetRow, format_csv
from launcher.sheets.sources import split_port
from node.errors import UserError, needs_extra, printable
from node.schema.files import validate
from node.sources.iec61850.config import MMS_PORT, Addressing

_SUFFIXES = {".scd", ".cid", ".icd", ".iid", ".ssd", ".sed", ".scl", ".xml"}


@click.command("browse")
@click.argument("target", metavar="HOST[:PORT]|FILE")
@click.option("--station", default="", help="Its name, for the rows.")
@click.option("--decimal", type=click.Choice([".", ","]), default=".", help="Your spreadsheet's.")
@click.option("--timeout", type=options.POSITIVE, default=15.0, help="Seconds for any answer.")
@click.option("--t-selector", help="In hexadecimal.  [default: 0001]")
@click.option("--s-selector", help="[default: 0001]")
@click.option("--p-selector", help="[default: 00000001]")
@click.option("--ap-title", help="[default: 1.1.1.999.1]")
@click.option("--ae-qualifier", type=int, help="[default: 12]")
@click.option("--max-pdu", type=int, help="Bytes in one message.  [default: 65000]")
@options.as_json
def command(
    target: str, station: str, decimal: str, timeout: float, as_json: bool, **addressing: Any
) -> None:
    """List an IEC 61850 device's meters and switches, as rows for the sheet of points.

    A HOST is asked for their present values, and nothing is written to it. FILE is a station's
    SCD file, or a device's CID file.
    """
    path = Path(target)
    if path.is_file() or path.suffix.lower() in _SUFFIXES or path.name != target:
        described = SclStation(path)
        found = described.browse()
        terminal.warnings(list(dict.fromkeys(described.warnings))[:10])
    else:
        found = _ask(target, validate(Addressing, addressing, Path("the options")), timeout)
    if not any(each.kind == POWER for each in found):
        terminal.warn(f"{target} has no TotW, and no generic input in watts")
    if as_json:
        terminal.print_json(list(map(asdict, found)))
        return
    sheet = sheet_of(found, station, decimal)
    # A device's or a file's words must not steer the terminal.
    sheet.rows[:] = (SheetRow(0, {k: printable(v) for k, v in x.cells.items()}) for x in sheet.rows)
    text = format_csv(sheet)
    # In UTF-8 whatever the locale, and with its mark only if a spreadsheet needs that.
    click.echo((text[1:] if text[1:].isascii() else text).encode(), nl=False)


def _ask(target: str, addressing: Addressing, timeout: float) -> list[Found]:
    host, port = split_port(target)
    if not host or not 0 < int(port[:6] or MMS_PORT) < 1 << 16:
        raise UserError(f"{target!r} is neither a file, nor like HOST or HOST:PORT")
    with needs_extra("browsing a device", "iec61850"):
        from launcher.browsing.live import browse_device

    return asyncio.run(browse_device((host, int(port or MMS_PORT)), addressing, timeout))
