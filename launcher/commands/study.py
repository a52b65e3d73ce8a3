import csv
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.grid.curves import load_curve, synthetic_curve
from launcher.studies import own, scaling
from launcher.studies.base import Brief

_STUDIES = {
    "dynamics": scaling.dynamics,
    "convergence": scaling.convergence,
    "recovery": scaling.recovery,
    "ttl": scaling.ttl,
    "demand": scaling.demand,
    "day": scaling.day,
}
_LETTERS = dict(zip("abcdef", _STUDIES, strict=True))
_OUR_OWN = {"cascade": own.cascade, "roc": own.roc}


@click.command("study")
@click.argument("name", metavar="NAME", type=click.Choice([*_STUDIES, *_LETTERS, "all", *_OUR_OWN]))
@click.option("-o", "--output", type=options.PATH, default="studies", show_default=True)
@click.option("--quick", is_flag=True, help="Small sizes and single runs, to see that it works.")
@click.option("--curve", type=options.PATH, help="Your own demand CSV, for demand and day.")
@click.option("--day", type=click.IntRange(1), help="Which day of that file, counting from 1.")
@click.option("--area", help="Which area of that file, if it holds several.")
@options.decimal
@options.seed
@options.jobs
def command(
    name: str,
    output: Path,
    quick: bool,
    curve: Path | None,
    day: int | None,
    decimal: str | None,
    seed: int,
    jobs: int | None,
    area: str | None = None,
) -> None:
    """Repeat one of the paper's experiments, or all, as NAME.png and NAME.csv.

    \b
    a  dynamics     a sum while nodes fail and change
    b  convergence  from a clean start, against size and diameter
    c  recovery     after half the nodes change
    d  ttl          the effect of T
    e  demand       demand profiles
    f  day          R_CF of IEEE 118 over a day

    Two are not the paper's, nor part of `all`: `cascade` takes each estimator through a slow
    cascade, and `roc` tests the alarm's indicators on four grids.
    """
    base_curve = load_curve(curve, day, decimal, area) if curve else synthetic_curve()
    output.mkdir(parents=True, exist_ok=True)
    for study in _STUDIES if name == "all" else [_LETTERS.get(name, name)]:
        picture, table = output / f"{study}.png", output / f"{study}.csv"
        if curve and table.exists() and table.samefile(curve):
            raise click.UsageError(f"{curve} would be overwritten; choose another --output")
        findings = (_STUDIES | _OUR_OWN)[study](Brief(picture, quick, seed, jobs, base_curve))
        with table.open("w", newline="") as file:
            csv.writer(file).writerows([findings.columns, *findings.rows])
        terminal.say(f"{study}: wrote {picture} and {table}", "bold")
        for line in findings.summary:
            terminal.say(f"  {line}")
