"""Grid2Op's episodes as a historian would have them, and how well each indicator warns in them.

python -m tests.support.grid2op_episodes GRID FOLDER SEED COUNT
"""

import csv
import json
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import grid2op
import numpy as np
from lightsim2grid import LightSimBackend

from tests.support.grid2op_points import OF_FLOW, OF_LIMIT, OF_VOLTAGE, write_model
from tests.support.processes import run

STEP, STEPS = timedelta(minutes=5), 48
FALSE_ALARMS = 0.1
# Each as a danger, which is bad when high. The last is no figure of ours, but any SCADA's.
INDICATORS = {
    "R_CF": lambda x: -x["r_cf"],
    "stress": lambda x: x["stress"],
    "margin": lambda x: -x["margin"],
    "highest loading now": lambda x: x["loading"],
}


def environment(grid, folder):
    env = grid2op.make(grid, test=True, backend=LightSimBackend())
    folder.mkdir(parents=True, exist_ok=True)
    return env, write_model(env, env.reset(), folder)


def row_of(seen, limits, rng):
    """One end of each line."""
    mw, mvar = (
        rng.normal(x, np.hypot(OF_FLOW * x, OF_LIMIT * limits)) for x in (seen.p_or, seen.q_or)
    )
    kv = seen.v_or * rng.normal(1, OF_VOLTAGE, len(limits))
    return np.concatenate([mw, mvar, kv, seen.line_status]).round(3).tolist()


def episode(env, limits, rng, scenario):
    """Up to four hours in which nobody acts, but to put a line back. Grid2Op's relays, maintenance
    and opponent take lines out. Returns each step's row and highest loading, and whether it ends in
    a blackout: the loss of a load or a plant, or no solution."""
    env.reset(options={"time serie id": scenario})
    first = int(rng.integers(1, env.max_episode_duration() - STEPS - 1))
    seen = env.reset(
        seed=int(rng.integers(1 << 30)), options={"time serie id": scenario, "init ts": first}
    )
    steps = []
    while len(steps) < STEPS:
        steps.append((row_of(seen, limits, rng), float(seen.rho.max())))
        ready = (~seen.line_status & (seen.time_before_cooldown_line == 0)).nonzero()[0]
        action = env.action_space({"set_line_status": [(int(x), 1) for x in ready[:1]]})
        seen, _, has_ended, _ = env.step(action)
        if has_ended:
            return steps, True
    return steps, False


def write_history(path, env, episodes):
    """An episode a day. Returns the times of each, and that of the step after its last."""
    tags = [f"{x} {what}" for what in ("MW", "MVAr", "kV", "breaker") for x in env.name_line]
    start, times = env.current_obs.get_time_stamp().replace(2026, 1, 1, 0, 0), []
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *tags])
        for day, (steps, _) in enumerate(episodes):
            times.append(
                [(start + timedelta(day) + at * STEP).isoformat() for at in range(len(steps) + 1)]
            )
            writer.writerows([time, *row] for time, (row, _) in zip(times[-1], steps, strict=False))
    return times


def replayed(folder, *options):
    files = folder / "grid.json", folder / "history.csv", "--lines", folder / "lines.csv"
    done = run("replay", *files, "--set", "min_flow_fraction=0.01", *options, timeout=3000)
    assert done.returncode == 0, done.stderr
    return done.stdout


def scores(courses, danger, threshold):
    """An indicator has warned if it is past its threshold at the last step before the blackout, and
    as early as it has been so without a break. A time without the figure keeps the last one."""
    leads, false = [], []
    for judged, ends_badly in courses:
        is_bad = dangers(judged, danger) > threshold
        if ends_badly:
            leads.append(5 * int(np.append(is_bad[::-1], False).argmin()))
        else:
            false.append(is_bad)
    warned = [each for each in leads if each]
    return {
        "threshold": round(float(threshold), 3),
        "warned": f"{len(warned)} of {len(leads)}",
        "15 min or more": sum(each >= 15 for each in leads),
        "median min": float(np.median(warned)) if warned else None,
        "rang falsely": f"{sum(each.any() for each in false)} of {len(false)}",
        "share of their time": round(float(np.concatenate(false).mean()), 3),
    }


def dangers(judged, danger):
    found = [-np.inf]
    for each in judged:
        try:
            found.append(danger(each) + 0)
        except TypeError:
            found.append(found[-1])
    return np.array(found[1:])


def sample(env, limits, rng, count):
    """Twice so many without a blackout, and then up to so many with one: each another, and at
    least an hour after its episode's start."""
    calm, bad = [], {}
    for number in range(25 * count):
        scenario = number % len(env.chronics_handler.subpaths)
        steps, ends_badly = found = episode(env, limits, rng, scenario)
        if not ends_badly:
            calm.append(found)
        elif len(steps) >= 12:
            bad.setdefault((scenario, env.time_stamp), found)
        if len(calm) >= 2 * count and len(bad) >= count:
            break
    return calm[: 2 * count] + list(bad.values())[:count]


def main(grid, folder, seed, count):
    """Thresholds come from the first calm episodes, and are judged on all others."""
    env, limits = environment(grid, folder)
    episodes = sample(env, limits, np.random.default_rng(seed), count)
    times = write_history(folder / "history.csv", env, episodes)
    printed = replayed(folder, "--json", "--resume", folder / "kept")
    at = {x["time"]: x for x in map(json.loads, printed.splitlines())}
    courses = [
        ([at[x] | {"loading": rho} for x, (_, rho) in zip(its, steps, strict=False)], ends_badly)
        for its, (steps, ends_badly) in zip(times, episodes, strict=True)
    ]
    first, others = courses[:count], courses[count:]
    print(grid, len(at), "times,", sum(x["margin"] is None for x in at.values()), "with no margin")
    print("margin as shipped", scores(others, INDICATORS["margin"], -0.05))
    for name, danger in INDICATORS.items():
        calm = [dangers(judged, danger).max() for judged, _ in first]
        print(name, scores(others, danger, np.quantile(calm, 1 - FALSE_ALARMS)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1], Path(sys.argv[2]), *map(int, sys.argv[3:5]))
