"""Thresholds from one half of the samples and how they do on the other, or why there are none."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context

import numpy as np
from scipy.stats import binomtest, rankdata

from launcher.calibration.samples import Experiment, Sample
from launcher.grid.cascade import base_overload
from launcher.grid.case import Mask, Matrix
from node.errors import UserError

# Which way is bad.
DIRECTIONS = {"r_cf": -1, "stress": 1, "total_mw": 1, "margin": -1, "dc_margin": -1}
LABELS = {
    "r_cf": "R_CF",
    "stress": "stress",
    "total_mw": "total MW",
    "margin": "margin",
    "dc_margin": "margin, DC only",
}
_ROUNDED_DOWN = Context(prec=4, rounding=ROUND_FLOOR)
# Of each kind, in each half. Even 0 false alarms in 10 leaves room for a rate of 28%.
FEWEST = 10
DEFAULT_POINTS = 400
_AIMED_AT = 5 * FEWEST  # in both halves, with room for bad luck
_MOST_ADVISED = 2500
_TRIAL_POINTS, _TRIALS = 40, 4
_FAIR_SHARE = 0.2
_LOAD_REACH, _MOST_LOAD, _MOST_LOST = 16, 100, 0.9


@dataclass(frozen=True)
class Score:
    """All None if the samples do not hold both kinds of point. Intervals are for 95%."""

    auc: float | None = None
    threshold: float | None = None
    missed: float | None = None  # share of the blackout points
    missed_interval: tuple[float, float] | None = None
    false_alarms: float | None = None  # share of the safe points
    false_alarms_interval: tuple[float, float] | None = None
    false_alarms_at_10: float | None = None  # where a tenth are missed, on the curve of all points


@dataclass(frozen=True)
class ReliefScore:
    offered: int
    safe: int
    moved: float | None  # mean shares of demand
    cut: float | None


def relief_scores(samples: Sequence[Sample]) -> dict[str, ReliefScore]:
    def score(group: list[Sample]) -> ReliefScore:
        shares = np.array([(each.moved, each.cut) for each in group])
        means = shares.mean(axis=0).tolist() if group else (None, None)
        return ReliefScore(len(group), sum(each.relieved for each in group), *means)

    offers = [each for each in samples if each.moved is not None]
    return {
        "relief": score([each for each in offers if not each.cut]),
        "last_resort": score([each for each in offers if each.cut]),
    }


def halves(samples: Sequence[Sample]) -> tuple[Sequence[Sample], Sequence[Sample]]:
    """For choosing thresholds, and held out."""
    return samples[::2], samples[1::2]


def scores(samples: Sequence[Sample], missed: float) -> dict[str, Score]:
    fitting, held_out = halves(samples)
    blackouts = _blackouts(held_out)
    directions = {name: way for name, way in DIRECTIONS.items() if name in samples[0].values}
    if not (_blackouts(fitting).any() and 0 < blackouts.sum() < len(blackouts)):
        return dict.fromkeys(directions, Score())
    found = {}
    for name, direction in directions.items():
        level = alarm_level(_badness(fitting, name)[_blackouts(fitting)], missed)
        badness = _badness(held_out, name)
        alarms = badness > level
        rates = *_rate(~alarms[blackouts]), *_rate(alarms[~blackouts])
        area = area_under_curve(badness, blackouts)
        found[name] = Score(area, direction * level, *rates, false_alarms_at(samples, name, 0.1))
    return found


def false_alarms_at(samples: Sequence[Sample], name: str, missed: float) -> float:
    """Read off the ROC curve, so that indicators can be compared at one rate of misses."""
    false_alarms, caught = roc_curve(samples, name)
    return float(false_alarms[caught >= 1 - missed].min())


def alarm_level(badness: Matrix, missed: float) -> float:
    """Just under the k-th mildest of n blackouts. A new one is milder with odds of k / (n + 1)."""
    rank = max(math.floor(missed * (len(badness) + 1)), 1)
    value = float(np.nextafter(np.sort(badness)[rank - 1], -np.inf))
    return float(_ROUNDED_DOWN.create_decimal_from_float(value))


def area_under_curve(badness: Matrix, blackouts: Mask) -> float:
    """The odds that a blackout point looks worse than a safe one."""
    bad, safe = blackouts.sum(), (~blackouts).sum()
    return float((rankdata(badness)[blackouts].sum() - bad * (bad + 1) / 2) / (bad * safe))


def roc_curve(samples: Sequence[Sample], name: str) -> tuple[Matrix, Matrix]:
    """The shares of safe and of blackout points that raise the alarm, as the threshold eases."""
    badness, blackouts = _badness(samples, name), _blackouts(samples)
    alarms = badness >= np.append(np.inf, np.unique(badness)[::-1])[:, None]
    return alarms[:, ~blackouts].mean(axis=1), alarms[:, blackouts].mean(axis=1)


def _badness(samples: Sequence[Sample], name: str) -> Matrix:
    return np.array([DIRECTIONS[name] * each.values[name] for each in samples])


def _blackouts(samples: Sequence[Sample]) -> Mask:
    return np.array([each.blackout for each in samples], bool)


def _rate(events: Mask) -> tuple[float, tuple[float, float]]:
    low, high = binomtest(int(events.sum()), len(events)).proportion_ci(method="wilson")
    return float(events.mean()), (float(low), float(high))


def refusal(experiment: Experiment, samples: Sequence[Sample], jobs: int | None) -> list[str]:
    """Why no threshold can be given, and what to do about it. Empty if one can."""
    if all(FEWEST <= _blackouts_in(half) <= len(half) - FEWEST for half in halves(samples)):
        return []
    points, blackouts = len(samples), _blackouts_in(samples)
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
            share = _blackouts_in(trial.samples(_TRIAL_POINTS, jobs)) / _TRIAL_POINTS
        except UserError:  # the grid cannot be run there at all
            far = step
            continue
        if _FAIR_SHARE <= share <= 1 - _FAIR_SHARE:
            return trial
        near, far = (step, far) if (share > 0.5) == lacks_safe else (near, step)
    return None


def _blackouts_in(samples: Sequence[Sample]) -> int:
    return sum(each.blackout for each in samples)
