import sys
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import click

from launcher.calibration import scoring
from launcher.calibration.points import MOST_LINES_OUT
from launcher.calibration.samples import DEFAULT_LOAD, TRUTHS, Experiment, Sample
from launcher.calibration.scoring import DEFAULT_POINTS, DIRECTIONS, LABELS, Score, halves
from launcher.commands import options
from launcher.console import terminal
from launcher.grid.cascade import base_overload, refuse_idle
from launcher.grid.load import load_grid
from launcher.lookahead.contingency_file import read_contingencies
from node.config.mesh import MAX_MARGIN_THRESHOLD
from protocol.settings import Settings

# With less than this share of one kind of point, the rates say little.
_LOPSIDED = 0.05
_CRIES_WOLF = 0.5
_NOISE, _FLOW_NOISE = 0.003, 0.01
_KEYS = {"r_cf": "threshold", "stress": "stress_threshold", "margin": "margin_threshold"}


@click.command("calibrate")
@click.argument("case")
@click.option(
    "--points", type=click.IntRange(10, 20_000), default=DEFAULT_POINTS, show_default=True
)
@click.option(
    "--missed", type=options.Finite(0, 1, max_open=True), default=0.05, show_default=True,
    help="The share of blackout points that may raise no alarm.",
)  # fmt: skip
@click.option(
    "--load", type=options.Finite(0, 100, min_open=True), nargs=2, default=DEFAULT_LOAD,
    show_default=True, metavar="LOW HIGH", help="Total demand, as multiples of the case's.",
)  # fmt: skip
@click.option(
    "--truth", type=click.Choice(TRUTHS), default="dc", show_default=True,
    help="The flows on which outages are played out. Only ac is a fair judge of the margin.",
)  # fmt: skip
@click.option(
    "--noise", type=options.Finite(0, 1),
    help="Each meter's standard error, as a share of its line's limit.  [default: 0; 0.003 in ac]",
)  # fmt: skip
@click.option(
    "--flow-noise", type=options.Finite(0, 1),
    help="A further error, as a share of the flow.  [default: 0; 0.01 in ac]",
)  # fmt: skip
@click.option(
    "--no-margin", is_flag=True, help="Leave out the margin, which takes most of the time."
)
@click.option("--plant-meters", is_flag=True, help="Stations also tell their plant_mw.")
@click.option("--relief", is_flag=True, help="Also try the advice at each blackout point.")
@click.option(
    "--margin", type=options.Finite(0, 5), default=0.0, show_default=True,
    help="The margin_threshold that --relief is given under, and aims above.",
)  # fmt: skip
@click.option(
    "--lines-out", type=click.IntRange(0, 10), default=MOST_LINES_OUT, show_default=True,
    help="The most lines that are already out at a point.",
)  # fmt: skip
@options.lost
@options.log_base
@options.min_flow_mw
@options.min_flow_fraction
@options.tolerance
@options.lines
@options.contingencies
@options.seed
@options.jobs
@options.as_json
@options.plot
def command(
    case: str,
    points: int,
    missed: float,
    load: tuple[float, float],
    noise: float | None,
    lines_out: int,
    acceptable: float,
    log_base: float,
    min_flow_mw: float,
    min_flow_fraction: float | None,
    tolerance: float,
    seed: int,
    jobs: int | None,
    as_json: bool,
    plot: Path | None,
    truth: str = "dc",
    flow_noise: float | None = None,
    no_margin: bool = False,
    relief: bool = False,
    lines: Path | None = None,
    contingencies: Path | None = None,
    plant_meters: bool = False,
    margin: float = 0.0,
) -> None:
    """Find alarm thresholds for CASE, and how often they miss or cry wolf.

    Each sampled operating point is a blackout if one outage there can lose too much demand.
    Half of the points choose the thresholds, and the other half test them.
    """
    if load[0] > load[1]:
        raise click.BadParameter("LOW is above HIGH.", param_hint="--load")
    if relief and no_margin:
        raise click.UsageError("--relief needs the margin; leave out --no-margin.")
    grid = load_grid(case, tolerance, lines)
    terminal.notes(grid.notes)
    refuse_idle(grid)
    metric = {"log_base": log_base, "min_flow_mw": min_flow_mw}
    metric["min_flow_fraction"] = fraction = min_flow_fraction or 0.0
    settings = Settings(1, log_base=log_base, min_flow_mw=min_flow_mw, min_flow_fraction=fraction)
    noise = _NOISE * (truth == "ac") if noise is None else noise
    flow_noise = _FLOW_NOISE * (truth == "ac") if flow_noise is None else flow_noise
    experiment = Experiment(grid, settings, seed, load, acceptable, noise, lines_out, flow_noise)
    experiment = replace(experiment, truth=truth, margins=not no_margin, relief=relief)
    experiment = replace(experiment, plant_meters=plant_meters, margin_threshold=margin)
    if contingencies:
        experiment = replace(experiment, listed=read_contingencies(grid, contingencies))
    samples = experiment.samples(points, jobs)
    found = scoring.scores(samples, missed)
    if objections := scoring.refusal(experiment, samples, jobs):
        found = dict.fromkeys(found, Score())
    given = {} if objections else experiment.as_given()
    at_once = _alarms_at_once(given, found)
    warnings = [*filter(None, [base_overload(grid)]), *(objections or _doubts(samples, missed))]
    warnings += at_once.values()
    terminal.warnings(warnings)
    if truth == "dc" and not no_margin and not objections:
        terminal.note("DC cascades flatter the margin, which rests on them; judge it by --truth ac")
    if plot:
        _plot(plot, case, samples, found)
    blackouts = sum(each.blackout for each in samples)
    refused = sum(each.refused for each in samples)
    advice = scoring.relief_scores(samples) if relief else {}
    if as_json:
        indicators = {name: asdict(score) for name, score in found.items()}
        counts = {"points": points, "blackouts": blackouts, "held_out": len(halves(samples)[1])}
        margins = {"truth": truth, "refused": refused, **{x: asdict(y) for x, y in advice.items()}}
        report = {**counts, "indicators": indicators, **margins, **metric, "warnings": warnings}
        terminal.print_json(report)
        if objections:
            sys.exit(1)
        return
    terminal.say(
        f"At {blackouts} of {points} operating points, one outage can lose over "
        f"{acceptable * 100:g}% of demand.",
        "bold",
    )
    if refused:
        terminal.say(f"At {refused}, the readings gave no margin, which counts as an alarm.")
    for kind, tried in advice.items():
        sizes = (
            f", moving {tried.moved:.1%} of demand and cutting {tried.cut:.1%}"
            if tried.offered
            else ""
        )
        terminal.say(f"{kind} was offered at {tried.offered}, and made {tried.safe} safe{sizes}.")
    if objections:
        sys.exit(1)
    terminal.say("The case as given has R_CF {r_cf:.4g} and stress {stress:.4g}.".format(**given))
    _print(found, metric, at_once, acceptable)


def _alarms_at_once(given: Mapping[str, float], found: Mapping[str, Score]) -> dict[str, str]:
    """A warning for each indicator by which the case itself is on the alarm's side."""
    return {
        name: f"{LABELS[name]} would raise the alarm at once: the case as given has "
        f"{given[name]:.4g}, which is {_side(name)} {level:g}; set {key} only if that state "
        "should ring"
        for name, key in _KEYS.items()
        if name in given
        and (level := found[name].threshold) is not None
        and DIRECTIONS[name] * (given[name] - level) > 0
    }


def _side(name: str) -> str:
    return "under" if DIRECTIONS[name] < 0 else "over"


def _doubts(samples: Sequence[Sample], missed: float) -> Iterator[str]:
    share = sum(each.blackout for each in samples) / len(samples)
    fitted = sum(each.blackout for each in halves(samples)[0])
    if share < _LOPSIDED:
        yield (
            "nearly all points are safe, so there is little to calibrate on; try a higher --load "
            "or a lower --lost"
        )
    elif share > 1 - _LOPSIDED:
        yield (
            "hardly any point is safe, so an alarm would nearly always be right; check the "
            "limits, or try a lower --load or --lines-out"
        )
    if missed * (fitted + 1) < 1:
        yield f"{fitted} blackouts are too few for a missed rate of {missed:g}; raise --points"


def _print(
    found: Mapping[str, Score], metric: Mapping[str, float], at_once: Container[str], lost: float
) -> None:
    def rate(value: float | None, interval: tuple[float, float] | None) -> str:
        return f"{value:.1%} ({interval[0]:.0%} to {interval[1]:.0%})" if interval else "-"

    def setting(name: str, *remarks: str) -> None:
        if (false_alarms := found[name].false_alarms or 0) > _CRIES_WOLF:
            remarks += (f"rings at {false_alarms:.0%} of safe points",)
        remarks += ("the case as given would alarm at once",) * (name in at_once)
        comment = f"  # {'; '.join(remarks)}" if remarks else ""
        terminal.say(f"{_KEYS[name]} = {found[name].threshold!r}{comment}")

    rows = [
        [
            LABELS[name],
            f"{_side(name)} {score.threshold:g}",
            f"{score.auc:.3f}",
            f"{score.false_alarms_at_10:.1%}",
            rate(score.missed, score.missed_interval),
            rate(score.false_alarms, score.false_alarms_interval),
        ]
        for name, score in found.items()
    ]
    headers = ["indicator", "alarm", "AUC", "false at 10% missed"]
    headers += ["missed (95% interval)", "false alarms (95% interval)"]
    terminal.out.print(terminal.table(headers, rows, text_columns=2), "")
    terminal.say("# Each threshold raises the alarm, so several give more false alarms than one.")
    terminal.say("[mesh]")
    for key, value in metric.items():
        terminal.say(f"{key} = {value!r}")
    setting("r_cf")
    stress_level, margin_level = (found.get(x, Score()).threshold for x in ("stress", "margin"))
    if has_stress := 0 < (stress_level or 0) < 1:
        setting("stress")
    if has_margin := margin_level is not None and -1 < margin_level <= MAX_MARGIN_THRESHOLD:
        setting("margin", f"needs a lookout with --lost {lost:g}")
    if has_stress or has_margin:
        terminal.say('estimator = "tally"  # the only one that carries stress or a margin')


def _plot(path: Path, case: str, samples: Sequence[Sample], found: Mapping[str, Score]) -> None:
    from launcher.calibration.roc_plot import draw_roc
    from launcher.console.plotting import plot

    with plot(path, f"{Path(case).name}: held-out points; marks are the thresholds") as (axes,):
        draw_roc(axes, samples, found)
