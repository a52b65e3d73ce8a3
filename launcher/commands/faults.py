import sys
from collections.abc import Callable
from functools import partial

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.console.parallel import each_outcome
from launcher.sim.trials import TOPOLOGIES, TrialResult, run_fleet_trial, run_trial
from node.errors import UserError
from protocol.settings import MAX_REST, TRAITS

_Columns = dict[str, Callable[[TrialResult], int]]
_ALWAYS: _Columns = {"schedules": lambda _: 1, "ended right": lambda each: each.recovered}
_COLUMNS: dict[str, _Columns] = {
    "network": _ALWAYS
    | {
        "results published": lambda each: each.results,
        "false settles": lambda each: len(each.false_settles),
        "healthy node-ticks": lambda each: each.healthy_ticks,
        "outdated": lambda each: len(each.outdated),
    },
    "fleet": _ALWAYS
    | {
        "healthy node-ticks": lambda each: each.healthy_ticks,
        "outside the range": lambda each: len(each.outside_range),
        "node-ticks in danger": lambda each: each.danger_ticks,
        "without an alarm": lambda each: len(each.unalarmed),
    },
}


@click.command("faults")
@click.option("--schedules", type=click.IntRange(1), default=1000, show_default=True)
@options.seed
@click.option("--topology", type=click.Choice(TOPOLOGIES), help="Use only this one.")
@options.estimator
@click.option(
    "--only",
    type=click.Choice(["network", "fleet"]),
    help="With the tally, each seed has a schedule of both kinds.",
)
@click.option("--rest", type=click.IntRange(1, MAX_REST), default=1, help="For the tally.")
@options.jobs
def command(
    schedules: int,
    seed: int,
    topology: str | None,
    estimator: str,
    jobs: int | None,
    only: str | None = None,
    rest: int = 1,
) -> None:
    """Run random fault schedules over the real engine, one per seed from --seed on.

    Each must end with every node right, no result may be published from converging state, and at
    no tick may a healthy node's result rest on readings that have long been out of date.

    A fleet's schedule has far ends, bad meters, twins and dying gateways. There, the truth must
    lie in every healthy result's range, and no danger may go 15 s without an alarm.
    """
    has_fleet = TRAITS[estimator].carries_lines
    if (only == "fleet" or rest > 1) and not has_fleet:
        raise UserError("a fleet's schedules and --rest need --estimator tally")
    trials = {"network": partial(run_trial, estimator=estimator, topology=topology, rest=rest)}
    if has_fleet:
        trials["fleet"] = partial(run_fleet_trial, topology=topology, rest=rest)
    passed = True
    for kind in [only] if only else trials:
        verdicts = []
        for verdict in each_outcome(trials[kind], range(seed, seed + schedules), jobs, "schedules"):
            verdicts.append(verdict)
            if not verdict.passed:
                passed = False
                _explain(verdict, estimator + f" --only {kind} --rest {rest}" * has_fleet)
        _print(verdicts, _COLUMNS[kind], estimator)
    sys.exit(not passed)


def _print(verdicts: list[TrialResult], columns: _Columns, estimator: str) -> None:
    groups = {name: [each for each in verdicts if each.topology == name] for name in TOPOLOGIES}
    groups = {name: group for name, group in groups.items() if group}
    if estimator == "census":
        groups["of which above k"] = [each for each in verdicts if each.over_k]
    rows = [
        [name, *(str(sum(map(count, group))) for count in columns.values())]
        for name, group in (groups | {"all": verdicts}).items()
    ]
    terminal.out.print(terminal.table(["topology", *columns], rows))


def _explain(verdict: TrialResult, estimator: str) -> None:
    problem = (*verdict.problems, "did not end in the right state")[0]
    terminal.say(f"FAILED seed {verdict.seed}: {problem}", "red")
    terminal.say(
        f"  again: gridfly faults --schedules 1 --seed {verdict.seed} "
        f"--topology {verdict.topology} --estimator {estimator}"
    )
    for fault in verdict.faults:
        repeats = f", {fault.count} times, {fault.ticks} ticks apart" if fault.count != 1 else ""
        subject = list(fault.nodes) or fault.level
        terminal.say(f"  tick {fault.at:.0f}: {fault.kind} {subject}{repeats}")
