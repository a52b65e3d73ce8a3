"""A simulation's course as a picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from launcher.plotting import BLUE, GREEN, ORANGE, plot
from launcher.sim.playback import Recovery
from launcher.sim.runners import Moment


def plot_timeline(
    path: Path, title: str, timeline: Sequence[Moment], events: Sequence[Recovery]
) -> None:
    def series(name: str) -> np.typing.NDArray[np.float64]:
        return np.array([getattr(moment, name) for moment in timeline], float)

    ticks = np.arange(1, len(timeline) + 1)
    lowest, median, highest = np.array([each.raw or (np.nan,) * 3 for each in timeline]).T
    with plot(path, title, rows=2) as (values, shares):
        values.fill_between(ticks, lowest, highest, color=BLUE, alpha=0.15, linewidth=0)
        values.plot(ticks, median, color=BLUE, linewidth=1, label="raw estimate (median, range)")
        shares.plot(ticks, 100 * series("agreeing"), color=BLUE, label="agreeing")
        if timeline[0].settled is not None:
            values.plot(ticks, series("published"), color=GREEN, linewidth=2.5, label="published")
            shares.plot(ticks, 100 * series("settled"), color=GREEN, label="settled")
        values.plot(ticks, series("exact"), "k--", linewidth=1, label="exact, over running nodes")
        values.set(ylabel="R_CF", ylim=(0, 2 * max(each.exact or 0 for each in timeline) or 1))
        shares.set(xlabel="tick", ylabel="% of running nodes", ylim=(-3, 103))
        for event in events[1:]:
            values.axvline(event.at, color=ORANGE, linewidth=1)
            shares.axvline(event.at, color=ORANGE, linewidth=1)
            values.annotate(
                event.event, (event.at, 0), (3, 4), textcoords="offset points", rotation=90, size=8
            )
