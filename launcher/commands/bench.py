import signal
from pathlib import Path
from pkgutil import resolve_name

import click

from launcher.bench.base import GRID, Plan, Results
from launcher.commands import options
from launcher.console import terminal

# Each is a function of launcher.bench.
_PARTS = {
    "accuracy": "simulated.accuracy",
    "moving": "simulated.moving",
    "speed": "speed.simulated",
    "day": "speed.day",
    "recovery": "simulated.recovery",
    "traffic": "simulated.traffic",
    "tally": "tally.steady",
    "tally-faults": "tally.faults",
    "news": "tally.news",
    "far-ends": "tally.far_ends",
    "fleet": "fleet.measure",
    "wrong-meters": "fleet.wrong",
    "sound-meters": "fleet.sound",
    "baselines": "baselines.baselines",
    "scale": "baselines.scale",
    "daemons": "daemons.quiet",
    "daemons-speed": "speed.real",
    "daemons-at-rest": "speed.at_rest",
    "reaction": "reaction.measure",
    "serf": "daemons.serf_agents",
    "extras": "daemons.extras",
    "calibration": "margins.calibration",
    "estimation": "estimation.measure",
    "margins": "margins.margins",
    "tables": "tables.measure",
    "screens": "margins.screens",
    "surveys": "surveys.speed",
    "surveys-beside": "surveys.beside_tally",
    "lookouts": "reaction.lookouts",
    "events": "events.measure",
    "replay": "history.measure",
    "soak": "daemons.soak",
}


@click.command("bench")
@click.option("--only", type=click.Choice(list(_PARTS)), multiple=True, help="Can be repeated.")
@click.option("--quick", is_flag=True, help="A small grid and short runs, to see that it works.")
@click.option(
    "--case",
    default=GRID,
    show_default=True,
    help="For the accuracy part, and the fleet's, and one more row of speed and the tally's.",
)
@click.option(
    "--grid", "grids", multiple=True, metavar="CASE",
    help="A row of estimation, tables, margins and screens; the last is surveyed too. Repeatable.",
)  # fmt: skip
@click.option(
    "--against", type=click.Path(exists=True, file_okay=False, path_type=Path), metavar="FOLDER",
    help="The source of another release, for more rows of daemons-at-rest, reaction and events.",
)  # fmt: skip
@options.jobs
@options.as_json
def command(
    only: tuple[str, ...],
    quick: bool,
    case: str,
    jobs: int | None,
    as_json: bool,
    grids: tuple[str, ...] = (),
    against: Path | None = None,
) -> None:
    """Measure error, speed and cost on IEEE 118, beside the paper's exchange, averaging and Serf.

    The whole run takes over an hour and 6 GB. Keep the machine otherwise idle.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that our processes are stopped
    plan = Plan(quick, jobs or (1 if quick else None), case, grids, against)
    found = {}
    for part in only or _PARTS:
        found[part] = resolve_name(f"launcher.bench.{_PARTS[part]}")(plan)
        if found[part] and not as_json:
            _print(part, found[part])
    if as_json:
        terminal.print_json(found)


def _print(part: str, results: Results) -> None:
    def figure(value: float | None) -> str:
        if value is None:
            return "never"
        return f"{value:,.0f}" if value >= 100 else f"{round(value, 2 if value >= 0.3 else 3):g}"

    columns = list(next(iter(results.values())))
    rows = [[name, *map(figure, figures.values())] for name, figures in results.items()]
    rows = [row + [""] * (1 + len(columns) - len(row)) for row in rows]
    terminal.out.print(terminal.table([part, *columns], rows), "")
