"""Options that several commands share."""

import math
import sys
import tomllib
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from launcher.grid import DEFAULT_TOLERANCE
from node.sources.tables.layout import text_encoding
from node.system.text import read_bytes, read_limited
from protocol.metric import DEFAULT_LOG_BASE, DEFAULT_MIN_FLOW_MW
from protocol.settings import TRAITS


class Finite(click.FloatRange):
    """click's own range lets nan and inf through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


PACE = 5.0
PATH = click.Path(path_type=Path, readable=False)
POSITIVE = Finite(0, min_open=True)


def _parse_settings(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> Any:
    settings = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise click.BadParameter(f"{pair!r} is not KEY=VALUE, such as tick=0.2")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except ValueError:
            value = text
        settings[key] = text if key == "name" and not isinstance(value, str) else value
    return settings


def _check_plot(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path:
        from launcher.console.plotting import check_plot_path

        check_plot_path(path)
    return path


plot = click.option("--plot", type=PATH, callback=_check_plot, help="Draw a .png, .svg or .pdf.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
mesh_settings = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", callback=_parse_settings,
    help="Set a [mesh] key. Can be repeated.",
)  # fmt: skip
tolerance = click.option(
    "--tolerance", type=POSITIVE, default=DEFAULT_TOLERANCE, show_default=True,
    help="A case's unrated lines get this many times their base flow as their limit.",
)  # fmt: skip
area = click.option(
    "--area", help="One's own: areas of the model, with commas between, or a sheet of stations."
)
lines = click.option(
    "--lines", type=PATH, metavar="FILE", help="A table of each line's name, buses and ratings."
)
points = click.option("--points", type=PATH, metavar="FILE", help="A points sheet with the tags.")
contingencies = click.option(
    "--contingencies", type=PATH, metavar="FILE",
    help="A table of what trips together, and of what is not studied.",
)  # fmt: skip
own_names = click.option(
    "--own-names", is_flag=True, help="Go by a MATPOWER case's bus_name and branch_name."
)
lost = click.option(
    "--lost", "acceptable", type=Finite(0, 1, max_open=True), default=0.2,
    show_default=True, help="The share of demand that may be lost.",
)  # fmt: skip
log_base = click.option("--log-base", type=Finite(1, min_open=True), default=DEFAULT_LOG_BASE)
min_flow_mw = click.option("--min-flow-mw", type=Finite(0), default=DEFAULT_MIN_FLOW_MW)
min_flow_fraction = click.option(
    "--min-flow-fraction", type=Finite(0, 1, max_open=True),
    help="Leave out lines that carry at most this share of their limit.",
)  # fmt: skip
add_links = click.option(
    "--add-links", is_flag=True, help="Add links until no one node's loss splits the mesh."
)
mesh_folder = click.option(
    "--dir", "folder", type=PATH,
    help="Folder for configs, sockets and logs.  [default: a temporary one]",
)  # fmt: skip
duration = click.option("--duration", type=POSITIVE, help="Stop after this many seconds.")
encoding = click.option(
    "--encoding", type=text_encoding, metavar="NAME",
    help="The file's encoding, if it has no mark and is not UTF-8.",
)  # fmt: skip
decimal = click.option(
    "--decimal", type=click.Choice([".", ","]), help="The file's decimal mark, if it is ambiguous."
)
seed = click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
jobs = click.option("--jobs", type=click.IntRange(1), help="Processes.  [default: one per core]")
estimator = click.option(
    "--estimator", type=click.Choice(list(TRAITS)), default="sums", show_default=True
)
port = click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    help="Of the live view.  [default: a free one]",
)


def _as_time(ctx: click.Context, param: click.Parameter, text: str | None) -> str:
    try:
        return datetime.fromisoformat(text).replace(tzinfo=None).isoformat() if text else ""
    except ValueError:
        raise click.BadParameter(f"{text!r} is not like 2026-01-15 or 2026-01-15T18:00") from None


def playback(command: Callable[..., None]) -> Callable[..., None]:
    """For a local mesh that plays a history."""
    history = click.option(
        "--replay", "history", type=PATH, multiple=True, metavar="FILE",
        help="Play this history of flows. Can be repeated.",
    )  # fmt: skip
    pace = click.option(
        "--pace", type=Finite(0.5), default=PACE, show_default=True, metavar="SECONDS",
        help="For how long each time of it is shown.",
    )  # fmt: skip
    start = click.option(
        "--start", callback=_as_time, metavar="TIME", help="Where to begin, by the history's clock."
    )
    return history(pace(start(points(command))))


def read_input(file: Path, limit: int) -> tuple[bytes, Path | str]:
    """With its name for messages. The file - is standard input."""
    if str(file) == "-":
        return read_limited(sys.stdin.buffer, "standard input", limit), "standard input"
    return read_bytes(file, limit), file
