"""A simulation's course as a picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from launcher.console.plotting import BLUE, GREEN, ORANGE, RED, plot
from launcher.sim.runners import TickState
from launcher.sim.simulation import Recovery


def plot_timeline(
    path: Path, title: str, timeline: Sequence[TickState], events: Sequence[Recovery]
) -> None:
    def series(name: str) -> np.typing.NDArray[np.float64]:
        return np.array([getattr(moment, name) for moment in timeline], float)

    ticks = np.arange(1, len(timeline) + 1)
    lowest, median, highest = np.array([each.raw or (np.nan,) * 3 for each in timeline]).T
    publishes = timeline[0].settled is not None
    with plot(path, title, rows=2 + publishes) as axes:
        values, shares = axes[0], axes[-1]
        values.fill_between(ticks, lowest, highest, color=BLUE, alpha=0.08, linewidth=0)
        values.plot(ticks, median, alpha=0.5, linewidth=0.8, label="raw estimate (median, range)")
        shares.plot(ticks, 100 * series("agreeing"), color=BLUE, label="agreeing")
        if publishes:
            published, healthy = series("published"), series("healthy")
            values.plot(ticks, published, color=GREEN, linewidth=2.5, label="published")
            if np.isfinite(doubted := np.where(healthy < 0.5, published, np.nan)).any():
                values.plot(ticks, doubted, color=RED, linewidth=4, label="not healthy")
            axes[1].plot(ticks, series("reading_age"), color=BLUE, label="readings, at most")
            axes[1].plot(ticks, series("result_age"), color=GREEN, label="result")
            axes[1].set(ylabel="oldest shown, in ticks", ylim=(0, None))
            shares.plot(ticks, 100 * series("settled"), color=GREEN, label="settled")
            shares.plot(ticks, 100 * healthy, ":", color=RED, label="healthy")
        values.plot(ticks, series("exact"), "k--", linewidth=1, label="truth, over running nodes")
        values.set(ylabel="R_CF", ylim=_span(np.append(series("exact"), series("published"))))
        shares.set(xlabel="tick", ylabel="% of running nodes", ylim=(-3, 103))
        for event in events[1:]:
            for each in axes:
                each.axvline(event.at, color=ORANGE, linewidth=1)
            place = (event.at, 103)
            shares.annotate(event.event, place, (3, 3), textcoords="offset points", size=8)


def _span(values: np.typing.NDArray[np.float64]) -> tuple[float, float]:
    """Around what is true or published. The raw estimate can be off by orders of magnitude."""
    known = values[np.isfinite(values)]
    if not known.any():
        return 0, 1
    margin = max(0.25 * np.ptp(known), 0.1 * known.max())
    return max(known.min() - margin, 0), known.max() + margin
