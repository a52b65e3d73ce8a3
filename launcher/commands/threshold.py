from dataclasses import asdict
from pathlib import Path

import click
import numpy as np

from launcher.commands import options
from launcher.console import terminal
from launcher.console.parallel import each_outcome
from launcher.grid import cascade
from launcher.grid.cascade import AttackOutcome
from launcher.grid.load import load_grid


@click.command("threshold")
@click.argument("case")
@options.lost
@click.option("--worst", is_flag=True, help="Try every line, not only the targeted one.")
@click.option("--steps", type=click.IntRange(2, 1000), default=40, show_default=True)
@options.log_base
@options.min_flow_mw
@options.min_flow_fraction
@options.tolerance
@options.as_json
@options.plot
def command(
    case: str,
    acceptable: float,
    worst: bool,
    steps: int,
    log_base: float,
    min_flow_mw: float,
    tolerance: float,
    as_json: bool,
    plot: Path | None,
    min_flow_fraction: float | None = None,
) -> None:
    """Find the R_CF under which losing one line of CASE sets off a large cascade.

    This is the paper's experiment. For an alarm level, use `gridfly calibrate`.
    """
    grid = load_grid(case, tolerance)
    terminal.notes(grid.notes)
    cascade.refuse_idle(grid)
    attack = cascade.Attack(grid, worst, log_base, min_flow_mw, min_flow_fraction or 0.0)
    loadings = (cascade.heaviest_loading(grid) * np.arange(1, steps + 1) / steps).tolist()
    sweep = list(each_outcome(attack, loadings, None if worst else 1, "loadings"))
    tipping = cascade.tipping_point(sweep, acceptable, attack)
    verdict = _verdict(sweep, tipping, acceptable)
    if overload := cascade.base_overload(grid):
        verdict += f" But {overload}, so the sweep stops at {loadings[-1]:.2f} times its load."
    terminal.note(
        f"this scales one pattern of load and removes {'each' if worst else 'one chosen'} line, "
        "so as an alarm level it misses the blackouts of other patterns"
        f"{'' if worst else ' and other lines'}; use `gridfly calibrate` for that"
    )
    if plot:
        _plot(plot, case, sweep, tipping, acceptable)
    if as_json:
        point = {"threshold": tipping and tipping.r_cf, "loading": tipping and tipping.loading}
        terminal.print_json({**point, "verdict": verdict, "sweep": list(map(asdict, sweep))})
        return
    rows = map(_row, sweep)
    terminal.out.print(terminal.table(["line removed", "loading", "R_CF", "tripped", "lost"], rows))
    terminal.say(verdict, "bold")


def _row(each: AttackOutcome) -> list[str]:
    r_cf = terminal.number(each.r_cf, ".4f")
    return [each.line, f"{each.loading:.3f}", r_cf, str(each.tripped), f"{each.lost:.1%}"]


def _verdict(sweep: list[AttackOutcome], tipping: AttackOutcome | None, acceptable: float) -> str:
    limit = f"more than {acceptable * 100:g}% of demand"
    if tipping is None and sweep[0].lost > acceptable:
        return f"The data show no threshold: even the lightest loading loses {limit}."
    if tipping is None:
        return f"The data show no threshold: no loading that the intact grid bears loses {limit}."
    heavier = [each for each in sweep if each.loading >= tipping.loading]
    return (
        f"Threshold: under R_CF {terminal.number(tipping.r_cf, '.4f')} ({tipping.loading:.3f} "
        f"times the base load), {limit} is lost in "
        f"{sum(each.lost > acceptable for each in heavier)} of {len(heavier)} loadings."
    )


def _plot(
    path: Path,
    case: str,
    sweep: list[AttackOutcome],
    tipping: AttackOutcome | None,
    acceptable: float,
) -> None:
    from launcher.console.plotting import ORANGE, RED, plot

    points = [(each.r_cf, 100 * each.lost) for each in sweep if each.r_cf]
    known = np.array(points, float).reshape(-1, 2)
    with plot(path, f"{Path(case).name}: demand lost after one line is removed") as (axes,):
        axes.plot(*known.T, "o-", markersize=4, linewidth=1)
        axes.axhline(100 * acceptable, color=ORANGE, label=f"{acceptable * 100:g}% of demand")
        if tipping and tipping.r_cf:
            label = f"threshold {tipping.r_cf:.3f}"
            axes.axvline(tipping.r_cf, color=RED, linestyle="--", label=label)
        axes.set(xlabel="R_CF before the attack", ylabel="% of demand lost", ylim=(-3, 103))
        if len(known):
            axes.set_xscale("log")
            ticks = np.geomspace(known[0, 0], known[-1, 0], 7)
            axes.set_xticks(np.unique([float(f"{x:.1g}") for x in ticks]))
