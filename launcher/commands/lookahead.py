from collections.abc import Iterator
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.grid.cascade import base_overload, refuse_idle
from launcher.grid.load import load_grid
from launcher.grid.naming import buses_in
from launcher.lookahead.forecaster import Forecaster, Outlook
from launcher.lookahead.line_ends import MAX_SURVEY_BYTES, parse_ends
from node.errors import UserError
from node.outputs.sentences import outlook_lines


@click.command("lookahead")
@click.argument("case")
@click.argument("files", metavar="[FILE]...", nargs=-1, type=options.PATH)
@click.option(
    "--margin", "wanted", type=options.Finite(0, 5), default=0.0, show_default=True,
    help="Look for relief if the margin is under this share, and aim above it.",
)  # fmt: skip
@options.lost
@options.tolerance
@options.area
@options.lines
@options.own_names
@options.encoding
@options.decimal
@options.as_json
@click.option("--flows", is_flag=True, help="With --json: also each line's estimated flow.")
def command(
    case: str,
    files: tuple[Path, ...],
    wanted: float,
    acceptable: float,
    tolerance: float,
    encoding: str | None,
    decimal: str | None,
    as_json: bool,
    area: str | None = None,
    lines: Path | None = None,
    own_names: bool = False,
    flows: bool = False,
) -> None:
    """Say which outage would black the grid out, how near that is, and what would help.

    Each FILE is a table as `gridfly survey` prints it; - is standard input. With none, the flows
    are CASE's own. The exit status is 1 if some file gets no margin.
    """
    grid = load_grid(case, tolerance, lines, own_names)
    terminal.notes(grid.notes)
    forecaster = Forecaster(grid, acceptable, buses_in(grid, area) if area else None)

    def outlooks() -> Iterator[tuple[str | None, Outlook]]:
        if not files:
            refuse_idle(grid)
            if overload := base_overload(grid):
                terminal.warn(overload)
            yield None, forecaster.of_case()
        for file in files:
            try:
                data, origin = options.read_input(file, MAX_SURVEY_BYTES)
                notes: list[str] = []
                outlook = forecaster.of_ends(parse_ends(data, origin, encoding, decimal, notes))
                outlook.notes += notes
            except UserError as error:  # the other files still get their lines
                outlook = Outlook(problems=[str(error).removeprefix(f"{file}: ")])
            yield str(file), outlook

    problems = []
    for name, outlook in outlooks():
        forecaster.advise(outlook, wanted)
        told = forecaster.told(outlook)
        problems += [f"{name}: no margin: {each}" for each in outlook.problems]
        if as_json:
            more = {"flows": forecaster.flows(outlook)} if flows else {}
            terminal.print_json({"file": name, **told, **more}, indent=None)
            continue
        terminal.say(name or case, "bold")
        rows = [*outlook_lines(told)] or [("margin", "none")]
        rows += [("open", ", ".join(told["open_lines"]))] * bool(told["open_lines"])
        for label, text in [*rows, *(("note", each) for each in outlook.notes)]:
            terminal.say(f"  {label:<9}{text}")
    if problems:
        raise UserError("\n".join(problems))
