import asyncio
import csv
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.grid.cascade import base_overload, refuse_idle
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.local.client import gaps_of, take_survey
from launcher.lookahead.forecaster import Forecaster, Outlook, SurveyAnalysis
from launcher.lookahead.line_ends import MAX_SURVEY_BYTES, parse_ends
from launcher.lookahead.placing import rows_by_name
from launcher.lookahead.table_rows import CSV_HEADERS, csv_rows
from launcher.sheets.cells import as_text
from launcher.sheets.sheet import unknown_name
from node.errors import UserError, printable
from node.outputs.sentences import outlook_lines, table_lines

_ROWS_SHOWN = 10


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
@options.contingencies
@click.option(
    "--without", "opened", multiple=True, metavar="LINE",
    help="Judge the grid before and after this line is taken out. Can be repeated.",
)  # fmt: skip
@click.option("--with", "closed", multiple=True, metavar="LINE", help="The same, if it is put in.")
@options.encoding
@options.decimal
@options.as_json
@click.option("--flows", is_flag=True, help="With --json: also each line's estimated flow.")
@click.option("--csv", "as_csv", is_flag=True, help="Print every row of the N-1 table.")
@click.option("--sheet", is_flag=True, help="The same, with names such as 1-2 marked as text.")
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
    contingencies: Path | None = None,
    opened: tuple[str, ...] = (),
    closed: tuple[str, ...] = (),
    as_csv: bool = False,
    sheet: bool = False,
) -> None:
    """List what each outage would overload, which would black the grid out, and what would help.

    Each FILE is a table as `gridfly survey` prints it, or a node's socket; - is standard input.
    With none, the flows are CASE's own. The exit status is 1 if some file gets no margin.
    """
    if as_json and (as_csv or sheet):
        raise UserError("give only one of --json, --csv and --sheet")
    grid = load_grid(case, tolerance, lines, own_names)
    terminal.notes(grid.notes)
    forecaster = Forecaster.from_options(grid, acceptable, area, contingencies)
    switching = _rows_of(grid, opened, "--without"), _rows_of(grid, closed, "--with")
    if set(switching[0]) & set(switching[1]):
        raise UserError("a line is named by both --without and --with")
    planned = [f"without {each}" for each in opened] + [f"with {each}" for each in closed]
    table = _CsvTable(sheet, bool(planned)) if as_csv or sheet else None
    problems = []
    for name, outlook in _outlooks(forecaster, files, encoding, decimal):
        before = forecaster.told(outlook) if planned else None
        if planned:
            outlook = forecaster.what_if(outlook, *switching)
        if not table:
            forecaster.advise(outlook, wanted)
            outlook.remedies = forecaster.remedies_for(outlook)
        told = forecaster.told(outlook)
        problems += [f"{name or case}: no margin: {each}" for each in outlook.problems]
        if table:
            table.write(name, told, before)
        elif as_json:
            more = {"flows": forecaster.flows(outlook)} if flows else {}
            earlier = {"before": before} if before else {}
            terminal.print_json({"file": name, **told, **more, **earlier}, indent=None)
        else:
            _say(name or case, before or told)
            if before:
                _say(f"{name or case}, {', '.join(planned)}", told)
    if problems:
        raise UserError("\n".join(problems))


def _rows_of(grid: Grid, names: tuple[str, ...], option: str) -> list[int]:
    row_of = rows_by_name(grid)
    for name in names:
        if name not in row_of and name not in grid.lines_out:
            raise UserError(f"{option}: {unknown_name('line', name, grid.branch_names)}")
        if row_of.get(name) not in {*grid.rows.tolist(), *grid.closable.tolist()}:
            raise UserError(f"{option}: {name} ends at a bus that the model has out of service")
    return [row_of[name] for name in names]


def _outlooks(
    forecaster: Forecaster, files: tuple[Path, ...], encoding: str | None, decimal: str | None
) -> Iterator[tuple[str | None, Outlook]]:
    if not files:
        refuse_idle(forecaster.grid)
        if overload := base_overload(forecaster.grid):
            terminal.warn(overload)
        yield None, forecaster.of_case()
    for file in files:
        notes: list[str] = []
        try:
            if file.is_socket():
                ends, survey = asyncio.run(take_survey(file))
                notes += gaps_of(survey)
            else:
                data, origin = options.read_input(file, MAX_SURVEY_BYTES)
                ends = parse_ends(data, origin, encoding, decimal, notes)
            outlook = forecaster.of_ends(ends)
            outlook.notes += notes
        except UserError as error:  # the other files still get their lines
            outlook = Outlook(problems=[str(error).removeprefix(f"{file}: ")])
        yield str(file), outlook


def _say(title: str, told: SurveyAnalysis) -> None:
    terminal.say(title, "bold")
    rows = [*table_lines(told, _ROWS_SHOWN), *outlook_lines(told)] or [("margin", "none")]
    rows += [("open", ", ".join(told["open_lines"]))] * bool(told["open_lines"])
    for label, text in [*rows, *(("note", each) for each in told["notes"])]:
        terminal.say(f"  {label:<9}{text}")


class _CsvTable:
    def __init__(self, for_a_spreadsheet: bool, is_planned: bool) -> None:
        self._only_formulas = not for_a_spreadsheet
        self._writer = csv.writer(sys.stdout, lineterminator="\n")
        self._writer.writerow(["file", *["switching"] * is_planned, *CSV_HEADERS])

    def write(self, file: str | None, told: SurveyAnalysis, before: SurveyAnalysis | None) -> None:
        for when, each in ((["before"], before), (["after"], told)) if before else (([], told),):
            terminal.notes(each["notes"])
            self._writer.writerows(map(self._cell, [file, *when, *x]) for x in csv_rows(each))

    def _cell(self, value: str | float | None) -> str | float | None:
        is_text = isinstance(value, str)
        return as_text(printable(str(value)), False, self._only_formulas) if is_text else value
