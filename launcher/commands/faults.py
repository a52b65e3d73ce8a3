import sys
from functools import partial

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.console.parallel import each_outcome
from launcher.sim.trials import TOPOLOGIES, Verdict, run_trial


@click.command("faults")
@click.option("--schedules", type=click.IntRange(1), default=1000, show_default=True)
@options.seed
@click.option("--topology", type=click.Choice(TOPOLOGIES), help="Use only this one.")
@options.estimator
@options.jobs
def command(
    schedules: int, seed: int, topology: str | None, estimator: str, jobs: int | None
) -> None:
    """Run random fault schedules over the real engine, one per seed from --seed on.

    Each must end with every node right, no result may be published from converging state, and at
    no tick may a healthy node's result rest on readings that have long been out of date.
    """
    trial = partial(run_trial, estimator=estimator, topology=topology)
    verdicts = []
    for verdict in each_outcome(trial, range(seed, seed + schedules), jobs, "schedules"):
        verdicts.append(verdict)
        if not verdict.passed:
            _explain(verdict, estimator)
    names = [name for name in TOPOLOGIES if any(each.topology == name for each in verdicts)]
    rows = [_row(name, [each for each in verdicts if each.topology == name]) for name in names]
    if estimator == "census":
        rows.append(_row("of which above k", [each for each in verdicts if each.over_k]))
    headers = (
        "topology",
        "schedules",
        "ended right",
        "results published",
        "false settles",
        "healthy node-ticks",
        "outdated",
    )
    terminal.out.print(terminal.table(headers, [*rows, _row("all", verdicts)]))
    sys.exit(not all(each.passed for each in verdicts))


def _row(name: str, verdicts: list[Verdict]) -> list[str]:
    counts = (
        len(verdicts),
        sum(each.recovered for each in verdicts),
        sum(each.results for each in verdicts),
        sum(len(each.false_settles) for each in verdicts),
        sum(each.healthy_ticks for each in verdicts),
        sum(len(each.outdated) for each in verdicts),
    )
    return [name, *map(str, counts)]


def _explain(verdict: Verdict, estimator: str) -> None:
    problem = (*verdict.false_settles, *verdict.outdated, "did not end in the right state")[0]
    terminal.say(f"FAILED seed {verdict.seed}: {problem}", "red")
    terminal.say(
        f"  again: gridfly faults --schedules 1 --seed {verdict.seed} "
        f"--topology {verdict.topology} --estimator {estimator}"
    )
    for fault in verdict.faults:
        repeats = f", {fault.count} times, {fault.ticks} ticks apart" if fault.count != 1 else ""
        subject = list(fault.nodes) or fault.level
        terminal.say(f"  tick {fault.at:.0f}: {fault.kind} {subject}{repeats}")
