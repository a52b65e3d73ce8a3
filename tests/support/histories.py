"""Made-up histories of flows, and replays of them."""

import csv
from datetime import datetime, timedelta

import numpy as np

from launcher.lookahead.forecaster import Forecaster
from launcher.replay.run import Replay
from launcher.replay.samples import SampleReader
from launcher.replay.tags import Tags
from protocol.settings import Settings, Thresholds
from tests.support.outlooks import forecaster_of, situation_of

CASE = "ieee24"


def flows_at(scales, case=CASE):
    """By time and line. The pattern changes a little each time."""
    one, other = (situation_of(case, seed, (0.7, 0.7), lines_out=0).flows for seed in (1, 2))
    mixes = 0.1 * np.sin(np.arange(len(scales)))
    return np.array([x * (one + mix * (other - one)) for x, mix in zip(scales, mixes, strict=True)])


def wide(scales, minutes=5, start="2026-01-15 12:00", case=CASE):
    first, names = datetime.fromisoformat(start), forecaster_of(case).grid.line_ids
    return [["time", *names]] + [
        [f"{first + timedelta(minutes=minutes * at)}", *(f"{x:.4f}" for x in flows)]
        for at, flows in enumerate(flows_at(scales, case))
    ]


def long(rows):
    (_, *tags), *body = rows
    pairs = ((time, *pair) for time, *cells in body for pair in zip(tags, cells, strict=True))
    return [["time", "tag", "value", "quality"], *([*each, "Good"] for each in pairs)]


def saved(path, rows, delimiter=","):
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def replayed(*files, hold=900, every=None, points=None, resume=None, area=None, **thresholds):
    """The replay, and what it says at each time. It has margins if they have a threshold."""
    grid = forecaster_of(CASE).grid
    reader = SampleReader(Tags(grid, {}, points), None, None)
    replay = Replay(Forecaster(grid, area=area), reader, files, hold, every)
    chosen, has_margin = Thresholds(**thresholds), "margin_threshold" in thresholds
    return replay, list(replay.judged(Settings(1), chosen, has_margin, 1, resume))
