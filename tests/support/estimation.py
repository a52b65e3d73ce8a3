"""How the estimator does on points from Grid2Op: python -m tests.support.estimation FOLDER..."""

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from launcher.grid.load import load_grid
from launcher.lookahead.fit import fit
from launcher.lookahead.line_ends import LineEnd
from protocol.metric import Telemetry
from tests.support.shared import ROOT


class Score(NamedTuple):
    fitted: float  # shares of the points
    busbars_right: float
    sound_named: float
    wrong_named: float
    median_error: float  # of the rating


def grid2op_points(grid, folder, seed, count, *more):
    """In a process of its own, since Grid2Op is heavy."""
    if not find_spec("grid2op"):
        pytest.skip("grid2op is not installed")
    command = [sys.executable, "-m", "tests.support.grid2op_points", grid, folder, seed, count]
    subprocess.run([*map(str, command), *more], cwd=ROOT, check=True, timeout=600)
    return json.loads((folder / "points.json").read_text())


def survey_of(point, signals=True, reactive=True):
    return [
        LineEnd(*end).beside(Telemetry(*[mvar, kv] * reactive, busbar=busbar if signals else None))
        for *end, mvar, kv, busbar in point["ends"]
    ]


def splits_in(point):
    lines = {}
    for node, line, *_, busbar in point["ends"]:
        if busbar:
            lines.setdefault(node, {}).setdefault(busbar, set()).add(line)
    return {x: set(map(frozenset, at.values())) for x, at in lines.items() if len(at) > 1}


def with_a_wrong_meter(ends, rng):
    """The MW or the MVAr of a closed line's end, by a fifth of its limit."""
    at = rng.choice([at for at, end in enumerate(ends) if end.telemetry.kv])
    end, error = ends[at], rng.choice([-0.2, 0.2]) * ends[at].limit_mw
    if (quantity := rng.choice(["flow_mw", "flow_mvar"])) == "flow_mw":
        wrong = end._replace(flow_mw=end.flow_mw + error).beside(end.telemetry)
    else:
        wrong = end.beside(end.telemetry._replace(flow_mvar=end.telemetry.flow_mvar + error))
    named = {"node": end.node, "line": end.line, "quantity": quantity}
    return [*ends[:at], wrong, *ends[at + 1 :]], named


def score(folder, signals=True, spoil=False, reactive=True):
    grid = load_grid(str(folder / "grid.json"), lines=folder / "lines.csv")
    rng, rows, errors = np.random.default_rng(0), [], []
    for point in json.loads((folder / "points.json").read_text()):
        ends, wrong = survey_of(point, signals, reactive), None
        if spoil:
            ends, wrong = with_a_wrong_meter(ends, rng)
        found = fit(grid.wiring, ends)
        splits = {x["bus"]: set(map(frozenset, x["busbars"])) for x in found.splits}
        named = [any(x != wrong for x in found.bad_meters), wrong in found.bad_meters]
        rows.append([bool(found.situation), splits == splits_in(point), *named])
        if found.situation:
            truth = [point["flows"][line] for line in grid.line_ids]
            errors += (abs(found.situation.flows - truth) / grid.limits).tolist()
    return Score(*np.mean(rows, axis=0).tolist(), float(np.median(errors)))


if __name__ == "__main__":
    for each in sys.argv[1:]:
        for way in ("signals", "inferred", "signals, one wrong", "inferred, one wrong", "MW alone"):
            found = score(Path(each), "signals" in way, "wrong" in way, "alone" not in way)
            shares = (f"{key} {value:.2%}" for key, value in found._asdict().items())
            print(each, way, *shares, sep="; ")
