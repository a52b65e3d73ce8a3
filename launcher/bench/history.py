"""A made-up year of five-minute flows, through `gridfly replay` as a user runs it."""

import contextlib
import csv
import time
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from launcher.bench.base import Figures, Plan, Results
from launcher.bench.processes import GRIDFLY, running
from launcher.grid.balance import follow_demand
from launcher.grid.case import Matrix
from launcher.grid.curves import synthetic_curve
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.outages import DcPowerFlow
from launcher.lookahead.situation import Situation
from node.errors import UserError
from node.system.text import MIB

_TIMES_A_DAY = 288
# A line is rated for this many times the most that it carries after any outage in the case, and
# has room for its MVAr beside that.
_HEADROOM, _MVAR = 1.3, 100.0
_SEASONS, _SCATTER, _METER_ERROR = 0.12, 0.05, 0.005
_DAYS_BETWEEN_OUTAGES = 14


def measure(plan: Plan) -> Results:
    grid = load_grid(plan.grid)
    days = (1, 2, 3) if plan.quick else (2, 30, 365)
    found, alone = Results(), list[str]()
    with TemporaryDirectory() as name:
        folder = Path(name)
        _write_ratings(grid, folder / "lines.csv")
        for length, jobs in zip(days, (1, plan.jobs or 2, plan.jobs or 2), strict=True):
            _write_history(grid, length, folder / "history.csv")
            figures, rows = _replayed(plan.grid, folder, jobs)
            alone = alone or rows
            figures["rows unlike one worker's"] = sum(map(str.__ne__, alone, rows))
            found[f"{length} days, {jobs} worker(s)"] = figures
    return found


def _write_ratings(grid: Grid, path: Path) -> None:
    situation = Situation.of_case(grid.wiring)
    outages = situation.contingencies.studied.nonzero()[0].tolist()
    most = np.max([abs(situation.flows_after(each)) for each in outages], axis=0)
    ends = np.array(grid.names)[grid.ends.T]
    rows = zip(grid.line_ids, *ends, np.hypot(_HEADROOM * most, _MVAR).round(), strict=True)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("line", "from_bus", "to_bus", "limit_mw"), *rows])


def _write_history(grid: Grid, days: int, path: Path) -> None:
    """From midwinter, when demand peaks at the case's. Every so often a line is out for a day."""
    rng, start = np.random.default_rng(0), datetime(2026, 1, 1)
    whole = DcPowerFlow(grid.wiring, grid.all_lines())
    meshed = [line for line in range(len(grid.ends)) if not whole.splits(line)]
    curve = synthetic_curve().demand
    daily = np.interp(np.arange(_TIMES_A_DAY) / 3, np.arange(len(curve)), curve / curve.max())

    def wandering() -> Matrix:
        """By time and bus."""
        night, day = rng.normal(1, _SCATTER, (2, len(grid.names)))
        return np.asarray(night + np.outer(np.sin(np.linspace(0, np.pi, len(daily))), day - night))

    with path.open("w") as file:
        file.write(",".join(["time", *grid.line_ids]) + "\n")
        for day in range(days):
            closed = grid.all_lines()
            closed[rng.choice(meshed)] = day % _DAYS_BETWEEN_OUTAGES != 1
            season = 1 - _SEASONS * (1 - np.cos(2 * np.pi * day / 365))
            loads = grid.base.demand * wandering() * (season * daily)[:, None]
            for step, powers in enumerate(
                zip(grid.base.generation * wandering(), loads, strict=True)
            ):
                flows = grid.wiring.switched(closed).flows(follow_demand(*powers, whole.islands))
                flows *= rng.normal(1, _METER_ERROR, len(flows))
                at = start + timedelta(days=day + step / _TIMES_A_DAY)
                file.write(f"{at:%Y-%m-%dT%H:%M}Z,{','.join(map(str, flows.round(2).tolist()))}\n")


def _replayed(case: str, folder: Path, jobs: int) -> tuple[Figures, list[str]]:
    files = folder / "history.csv", "--lines", folder / "lines.csv", "--report", folder / "r.html"
    options = "--margin-if-needed", "--csv", "--jobs", str(jobs)
    began, peak = time.monotonic(), 0
    with running([*GRIDFLY, "replay", case, *files, *options], folder / "out") as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = process, *process.children(recursive=True)
                peak = max(peak, sum(each.memory_full_info().pss for each in family))
            time.sleep(0.5)
    seconds, lines = time.monotonic() - began, (folder / "out").read_text().splitlines()
    if process.returncode:
        raise UserError(f"the replay failed: {lines[-1]}")
    rows = [each for each in lines if each.startswith(("time,", "2"))]
    table = list(csv.DictReader(rows))
    figures: Figures = {"times": len(table), "minutes": seconds / 60, "peak MiB": peak / MIB}
    figures["with a margin"] = sum(bool(each["margin"]) for each in table)
    figures["in alarm"] = sum(each["alarm"] == "True" for each in table)
    figures["not judged"] = sum(bool(each["problems"]) for each in table)
    return figures, rows
