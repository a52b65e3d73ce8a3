"""Each indicator's ROC curve."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from launcher.calibration.samples import Sample
from launcher.calibration.scoring import LABELS, Score, halves, roc_curve

_STYLES = {"r_cf": ("-", "o"), "stress": ("--", "s"), "total_mw": (":", "^"), "margin": ("-.", "D")}


def draw_roc(axes: Axes, samples: Sequence[Sample], scores: Mapping[str, Score]) -> None:
    """On the held-out points, with a mark at each threshold."""
    for name, score in scores.items():
        if score.missed is None or score.false_alarms is None:
            axes.text(0.5, 0.5, "too few points of one kind for a curve", ha="center")
            break
        if name not in _STYLES:
            continue
        dashes, marker = _STYLES[name]
        label = f"{LABELS[name]}, area {score.auc:.2f}"
        (line,) = axes.plot(*roc_curve(halves(samples)[1], name), dashes, linewidth=2, label=label)
        axes.plot(score.false_alarms, 1 - score.missed, marker, color=line.get_color())
    axes.plot([0, 1], [0, 1], color="0.8", linewidth=1, zorder=0)
    axes.set(xlabel="safe points that raise the alarm", ylabel="blackout points that do")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.label_outer()
