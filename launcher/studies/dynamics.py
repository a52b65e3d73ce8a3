"""(a) One sum while half the nodes fail, and later half of the rest change their values."""

import numpy as np

from launcher.console import terminal
from launcher.console.plotting import BLUE, ORANGE, plot
from launcher.studies.base import Brief, Findings
from launcher.studies.one_sum import OneSum
from protocol.gossip.estimators.slots import estimate_sum

_NODES, _DIAMETER, _TTL = 1000, 14, 50
_REMOVAL, _CHANGE, _END = 50, 200, 300
_EVENTS = {0: "the start", _REMOVAL: "half are removed", _CHANGE: "half change"}


def run(brief: Brief) -> Findings:
    samples = 32 if brief.quick else 1000
    mesh = OneSum(_NODES, _DIAMETER, samples, _TTL, [brief.seed])
    batch, rows = mesh.batch, []
    for step in terminal.tracked(range(_END), _END, "steps"):
        if step == _REMOVAL:
            batch.crash(mesh.random_half())
        elif step == _CHANGE:
            batch.change(mesh.with_half_changed(highest=2))  # so that the sum visibly moves
        batch.step()
        estimates = [estimate_sum(vector) for vector in batch.slots.values[batch.alive][::10]]
        spread = np.quantile(estimates, [0, 0.5, 1]).tolist()
        rows.append([step + 1, mesh.values[batch.alive].sum(), *spread, batch.share_right()])
    steps, true_sum, lowest, median, highest, right = np.array(rows).T
    title = f"A sum on {_NODES:,} nodes, {_DIAMETER} hops across (m = {samples}, T = {_TTL})"
    with plot(brief.plot, title) as (axes,):
        axes.fill_between(steps, lowest, highest, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(steps, median, label="raw estimate (median, range)")
        axes.plot(steps, true_sum, "k--", linewidth=1, label="true sum")
        for at in (_REMOVAL, _CHANGE):
            axes.axvline(at, color=ORANGE, linewidth=1)
            axes.annotate(_EVENTS[at], (at + 2, 1.05 * true_sum.max()))
        axes.set(xlabel="step", ylabel="sum", ylim=(0, 1.3 * true_sum.max()))
    summary = [
        f"after {event}, every node is right in {int((right[at:] == 1).argmax()) + 1} steps"
        if (right[at:] == 1).any()
        else f"after {event}, some nodes are never right"
        for at, event in _EVENTS.items()
    ]
    return Findings(
        ["step", "true_sum", "lowest", "median", "highest", "share_right"], rows, summary
    )
