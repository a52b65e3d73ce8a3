from pathlib import Path

import click

from launcher.commands import acting, options


@click.command("work")
@click.argument("socket", type=options.PATH)
@click.option("--gateway", metavar="NAME", help="A node.")
@click.option("--line", metavar="NAME", help="A line, as a station names it.")
@click.option("--station", metavar="NAME", help="That station, if others use the name too.")
@acting.until
@acting.reason
@acting.end
@acting.by
def command(
    socket: Path,
    gateway: str | None,
    line: str | None,
    station: str | None,
    seconds: float | None,
    note: str,
    end: bool,
    by: str | None,
) -> None:
    """Mark a gateway or a line as out of service for planned work, at every gateway.

    Its warnings go quiet. Figures that lack it are still flagged, and the alarm still rings.
    """
    what = {"gateway": gateway, "line": line, "station": station, **acting.timed(seconds, end)}
    acting.act(socket, by, action="in-service" if end else "out-of-service", note=note, **what)
