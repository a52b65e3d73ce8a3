from pathlib import Path

import click

from launcher.commands import acting, options


@click.command("shelve")
@click.argument("socket", type=options.PATH)
@click.option("--cause", metavar="NAME", help="r_cf, stress or margin.")
@click.option("--contingency", metavar="NAME", help="An outage, as the lookout names it.")
@acting.until
@acting.reason
@acting.end
@acting.by
def command(
    socket: Path,
    cause: str | None,
    contingency: str | None,
    seconds: float | None,
    note: str,
    end: bool,
    by: str | None,
) -> None:
    """Keep one cause or one contingency from ringing, at every gateway.

    It comes back by itself, and a new or worse threat rings through it.
    """
    what = {"cause": cause, "contingency": contingency, **acting.timed(seconds, end)}
    acting.act(socket, by, action="unshelve" if end else "shelve", note=note, **what)
