"""Thresholds from one half of the samples, and how they do on the other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context

import numpy as np
from scipy.stats import binomtest, rankdata

from launcher.calibration.samples import Sample
from launcher.grid.case import Mask, Matrix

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
