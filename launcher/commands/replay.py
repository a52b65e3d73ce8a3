import csv
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from launcher.commands import options
from launcher.console import terminal
from launcher.grid.load import load_grid
from launcher.lookahead.forecaster import Forecaster
from launcher.replay import proposals, wording
from launcher.replay.judging import Judged
from launcher.replay.report import report
from launcher.replay.run import HOLD, Replay, reader_for
from launcher.sheets.cells import for_a_program
from node.config.mesh import MeshConfig
from node.errors import UserError
from node.schema.files import problem_of
from node.system.text import write_atomically
from protocol.settings import Thresholds

_MARGIN_THRESHOLD = 0.05
_KEYS = *Thresholds._fields, "log_base", "min_flow_mw", "min_flow_fraction"
_CSV_HEADERS = (
    "time", "r_cf", "stress", "margin", "violation_count", "outage", "line", "loading", "alarm",
    "alarm_causes", "unread", "problems", "margin_over",
)  # fmt: skip


@click.command("replay")
@click.argument("case")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=options.PATH)
@click.option("--report", "page", type=options.PATH, metavar="FILE", help="Write an HTML page.")
@options.as_json
@click.option("--csv", "as_csv", is_flag=True, help="Print a row for each time.")
@options.lines
@options.points
@options.own_names
@options.area
@options.contingencies
@options.lost
@options.tolerance
@options.mesh_settings
@click.option(
    "--hold", type=options.Finite(0), default=HOLD, show_default=True, metavar="SECONDS",
    help="For how long a value stands in for the next.",
)  # fmt: skip
@click.option(
    "--every", type=options.Finite(1), metavar="SECONDS", help="Judge only times so far apart."
)
@click.option("--no-margin", is_flag=True, help="Leave out the margin, which takes most time.")
@click.option(
    "--margin-if-needed", "if_needed", is_flag=True,
    help="Work out the margin only where the table shows that it could bear on the alarm.",
)  # fmt: skip
@click.option(
    "--alarms-a-month", type=options.Finite(0.01, 1000), default=2.0, show_default=True,
    help="What the proposed thresholds may cost.",
)  # fmt: skip
@click.option(
    "--events", type=options.PATH, metavar="FILE", help="A table of times to have been warned of."
)
@click.option(
    "--resume", type=options.PATH, metavar="FILE",
    help="Keep the results there, and use those that it has.",
)  # fmt: skip
@options.encoding
@options.decimal
@options.jobs
@click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster, to do the work there.")
def command(
    case: str,
    files: tuple[Path, ...],
    page: Path | None,
    as_json: bool,
    as_csv: bool,
    lines: Path | None,
    points: Path | None,
    own_names: bool,
    area: str | None,
    contingencies: Path | None,
    acceptable: float,
    tolerance: float,
    settings: dict[str, Any],
    hold: float,
    every: float | None,
    no_margin: bool,
    alarms_a_month: float,
    events: Path | None,
    resume: Path | None,
    encoding: str | None,
    decimal: str | None,
    jobs: int | None,
    if_needed: bool = False,
    scheduler: str | None = None,
) -> None:
    """Say what a mesh and its lookout would have said at each time of a history.

    Each FILE is a historian's export of the flows on CASE's lines, with a column or with rows for
    each. The exit status is 1 if no time can be judged.
    """
    if as_json and as_csv:
        raise UserError("give only one of --json and --csv")
    if no_margin and if_needed:
        raise UserError("give only one of --no-margin and --margin-if-needed")
    _refuse_to_lose(page, [Path(case), *files, lines, points, contingencies, events, resume])
    mesh = _mesh({"margin_threshold": None if no_margin else _MARGIN_THRESHOLD} | settings)
    thresholds = Thresholds._make(getattr(mesh, key) for key in Thresholds._fields)
    wanted = proposals.read_events(events) if events else None
    grid = load_grid(case, tolerance, lines, own_names)
    terminal.notes(grid.notes)
    forecaster = Forecaster.from_options(grid, acceptable, area, contingencies)
    replay = Replay(
        forecaster, reader_for(grid, lines, points, encoding, decimal), files, hold, every
    )
    terminal.notes(early_notes := [*replay.notes])
    how = not no_margin, jobs, resume, if_needed, scheduler
    _print_each(replay.judged(mesh.settings(), thresholds, *how), as_json, as_csv)
    terminal.notes([*replay.notes[len(early_notes) :], *wording.quality(replay)])
    proposed = [proposals.for_a_rate(replay.summary, alarms_a_month, thresholds.hysteresis)]
    if wanted is not None:
        proposed.append(proposals.for_events(replay.summary, wanted, thresholds.hysteresis))
    if page:
        write_atomically(page, report(Path(case).stem, replay, thresholds, proposed))
    if not (as_json or as_csv):
        _say(replay, thresholds, proposed)
    if replay.summary.unjudged == len(replay.summary):
        raise UserError("no time could be judged")


def _refuse_to_lose(page: Path | None, inputs: Iterable[Path | None]) -> None:
    """Before the work, so that none is lost to a typing error."""
    if page and (page.is_dir() or not page.parent.is_dir()):
        raise UserError(f"--report {page}: is no file in a folder that exists")
    if page and page.resolve() in (each.resolve() for each in inputs if each):
        raise UserError(f"--report {page}: that would overwrite an input")


def _mesh(settings: dict[str, Any]) -> MeshConfig:
    if others := settings.keys() - set(_KEYS):
        raise UserError(f"--set {min(others)}: a replay takes only {', '.join(_KEYS)}")
    try:
        return MeshConfig.model_validate({"expected_nodes": 1, "estimator": "tally"} | settings)
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"--set {first['loc'][0]}: {problem_of(first)}") from None


def _print_each(times: Iterable[Judged], as_json: bool, as_csv: bool) -> None:
    writer = csv.DictWriter(sys.stdout, _CSV_HEADERS, extrasaction="ignore", lineterminator="\n")
    if as_csv:
        writer.writeheader()
    for judged in times:
        if as_json:
            terminal.print_json(judged, indent=None)
        elif as_csv:
            row = judged | next(iter(judged["violations"]), {})
            writer.writerow({key: for_a_program(row.get(key)) for key in _CSV_HEADERS})


def _say(replay: Replay, thresholds: Thresholds, proposed: Sequence[proposals.Proposals]) -> None:
    for line in wording.headlines(replay.summary):
        terminal.say(line)
    terminal.say(wording.thresholds_in_words(thresholds, replay.summary.step))
    for each in proposed:
        terminal.say(f"Thresholds {each.purpose}:", "bold")
        for doubt in each.doubts:
            terminal.say(f"  {doubt}")
        for table in (
            (wording.PROPOSAL_HEADERS, wording.proposal_rows(each)),
            wording.warning_table(each),
        ):
            if table[1]:
                terminal.out.print(terminal.table(*table))
