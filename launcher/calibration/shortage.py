"""Whether the points can carry a threshold, and which options would give points that can."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from launcher.calibration.samples import Experiment, Sample
from launcher.calibration.scoring import halves
from launcher.grid.cascade import base_overload
from node.errors import UserError

# Of each kind, in each half. Even 0 false alarms in 10 leaves room for a rate of 28%.
FEWEST = 10
DEFAULT_POINTS = 400
_AIMED_AT = 5 * FEWEST  # in both halves, with room for bad luck
_MOST_ADVISED = 2500
_TRIAL_POINTS, _TRIALS = 40, 4
_FAIR_SHARE = 0.2
_LOAD_REACH, _MOST_LOAD, _MOST_LOST = 16, 100, 0.9


def refusal(experiment: Experiment, samples: Sequence[Sample], jobs: int | None) -> list[str]:
    """Why no threshold can be given, and what to do about it. Empty if one can."""
    if all(FEWEST <= _blackouts(half) <= len(half) - FEWEST for half in halves(samples)):
        return []
    points, blackouts = len(samples), _blackouts(samples)
    lacks_safe, rare = 2 * blackouts > points, min(blackouts, points - blackouts)
    if rare:
        found = f"only {rare} of {points} points are {'safe' if lacks_safe else 'blackouts'}"
    else:
        found = "no point is safe" if lacks_safe else "all points are safe"
    reason = f"no threshold: {found}, and each half of the points needs {FEWEST} of each kind"
    needed = 100 * math.ceil(_AIMED_AT * points / rare / 100) if rare else math.inf
    if needed <= _MOST_ADVISED or points < 2 * _TRIAL_POINTS:
        return [reason, f"raise --points to {needed if rare else DEFAULT_POINTS}"]
    return [reason, *_other_options(experiment, lacks_safe, points, jobs)]


def _other_options(base: Experiment, lacks_safe: bool, points: int, jobs: int | None) -> list[str]:
    """Each is tried before it is named, since a guess can take the user round in circles."""

    def with_load(step: float) -> Experiment:
        factor = _LOAD_REACH ** (-step if lacks_safe else step)
        low, high = (min(float(f"{each * factor:.2g}"), _MOST_LOAD) for each in base.load)
        return replace(base, load=(low, high))

    def with_lost(step: float) -> Experiment:
        farthest = max(_MOST_LOST, base.lost) if lacks_safe else 0
        return replace(base, lost=round(base.lost + step * (farthest - base.lost), 2))

    ease, harden = ("lower", "raise") if lacks_safe else ("raise", "lower")
    also = f" and raise --points to {DEFAULT_POINTS}" * (points < DEFAULT_POINTS)
    advice = []
    if found := _mixed(with_lost, lacks_safe, jobs):
        advice.append(f"{harden} --lost to {found.lost:g}{also}, if that is a blackout to you")
    if found := _mixed(with_load, lacks_safe, jobs):
        advice.append(
            f"{ease} --load to {found.load[0]:g} {found.load[1]:g}{also}, if the grid is run there"
        )
    if not lacks_safe:
        cause = "as it is run and rated here, one outage hardly ever blacks this grid out"
    elif base_overload(base.grid):
        cause = "the case's ratings cannot even carry its own flows, so correct them first"
    else:
        cause = "by its ratings the grid is nearly always one outage from a blackout; check them"
    if not advice:
        return [f"no other --load or --lost that was tried gives both kinds of point: {cause}"]
    return [
        f"to get both kinds of point, {'; or '.join(advice)}",
        f"otherwise set no threshold: {cause}",
    ]


def _mixed(
    moved: Callable[[float], Experiment], lacks_safe: bool, jobs: int | None
) -> Experiment | None:
    """Bisects between the experiment as it was, at 0, and as far as it may be moved, at 1."""
    near, far = 0.0, 1.0
    for _ in range(_TRIALS):
        step = (near + far) / 2
        trial = replace(moved(step), margins=False, relief=False)
        try:
            share = _blackouts(trial.samples(_TRIAL_POINTS, jobs)) / _TRIAL_POINTS
        except UserError:  # the grid cannot be run there at all
            far = step
            continue
        if _FAIR_SHARE <= share <= 1 - _FAIR_SHARE:
            return trial
        near, far = (step, far) if (share > 0.5) == lacks_safe else (near, step)
    return None


def _blackouts(samples: Sequence[Sample]) -> int:
    return sum(each.blackout for each in samples)
