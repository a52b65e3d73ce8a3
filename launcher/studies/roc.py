"""How well each indicator tells a blackout from a safe point, on four built-in grids."""

from launcher.calibration.roc_plot import draw_roc
from launcher.calibration.samples import Experiment
from launcher.calibration.scoring import LABELS, scores
from launcher.console.plotting import plot
from launcher.console.terminal import number
from launcher.grid.load import load_grid
from launcher.studies.base import Brief, Findings
from protocol.settings import Settings

_CASES = ("ieee24", "ieee30", "ieee39", "ieee118")
_MISSED = 0.05
_COLUMNS = ["case", "indicator", "auc", "threshold", "missed", "false_alarms"]


def run(brief: Brief) -> Findings:
    rows: list[list[float | str | None]] = []
    summary = []
    with plot(brief.plot, "Telling blackouts from safe operating points", 2, 2) as panels:
        for case, axes in zip(_CASES, panels, strict=True):
            experiment = Experiment(load_grid(case), Settings(1), brief.seed)
            samples = experiment.samples(10 if brief.quick else 1000, brief.jobs)
            found = scores(samples, _MISSED)
            draw_roc(axes, samples, found)
            axes.set_title(case)
            rows += [
                [case, n, s.auc, s.threshold, s.missed, s.false_alarms] for n, s in found.items()
            ]
            areas = (f"{LABELS[name]} {number(score.auc, '.2f')}" for name, score in found.items())
            summary.append(f"{case}: area under the curve: {', '.join(areas)}")
    return Findings(_COLUMNS, rows, summary)
