"""Operating points from Grid2Op's own grids, time series and AC solver, as surveys with a truth.

python -m tests.support.grid2op_points GRID FOLDER SEED COUNT [outages]
"""

import json
import math
import sys
import warnings
from pathlib import Path

import grid2op
import numpy as np
import pandapower

OF_FLOW, OF_LIMIT, OF_VOLTAGE = 0.01, 0.003, 0.003


def write_model(env, first, folder):
    """Nothing split and nothing out, at the first step's dispatch."""
    net = pandapower.from_json(env._init_grid_path)
    net.load["p_mw"], net.load["q_mvar"] = first.load_p, first.load_q
    count = len(net.gen)
    net.gen["p_mw"], net.gen["max_p_mw"] = first.gen_p[:count], env.gen_pmax[:count]
    net.gen["vm_pu"] = first.gen_v[:count] / net.bus.vn_kv[net.gen.bus].to_numpy()
    net.bus["name"] = [f"bus{number + 1}" for number in range(len(net.bus))]
    lines, amperes = len(net.line), env.get_thermal_limit()
    net.line["name"], net.trafo["name"] = env.name_line[:lines], env.name_line[lines:]
    net.line["max_i_ka"] = amperes[:lines] / 1000
    limits = math.sqrt(3) * net.bus.vn_kv[env.line_or_to_subid].to_numpy() * amperes / 1000
    pandapower.to_json(net, str(folder / "grid.json"))
    rows = zip(env.name_line, env.line_or_to_subid, env.line_ex_to_subid, limits, strict=True)
    table = "".join(f"{name},bus{a + 1},bus{b + 1},{mva:.1f}\n" for name, a, b, mva in rows)
    (folder / "lines.csv").write_text("line,from_bus,to_bus,limit_mw\n" + table)
    return limits.round(1)


def switching(env, rng):
    """Up to two lines out, and up to three stations split with two or more lines on each side."""
    busbars = np.zeros(env.dim_topo, int)
    for line in rng.choice(env.n_line, rng.integers(3), replace=False):
        busbars[[env.line_or_pos_topo_vect[line], env.line_ex_pos_topo_vect[line]]] = -1
    is_line = np.isin(
        np.arange(env.dim_topo), [env.line_or_pos_topo_vect, env.line_ex_pos_topo_vect]
    )
    station = np.repeat(np.arange(env.n_sub), env.sub_info)
    large = (np.bincount(station, is_line & (busbars == 0)) >= 4).nonzero()[0]
    for chosen in rng.choice(large, min(rng.integers(4), len(large)), replace=False):
        own = (station == chosen) & (busbars == 0)
        while min(np.sum(busbars[own & is_line] == each) for each in (1, 2)) < 2:
            busbars[own] = rng.integers(1, 3, own.sum())
    return env.action_space({"set_bus": busbars})


def ends_of(env, seen, limits, rng):
    for side in ("or", "ex"):
        mw, mvar, kv = (getattr(seen, f"{each}_{side}").tolist() for each in "pqv")
        stations, busbars = getattr(env, f"line_{side}_to_subid"), getattr(seen, f"line_{side}_bus")
        for at, name in enumerate(env.name_line):
            p, q = (
                rng.normal(x, math.hypot(OF_FLOW * x, OF_LIMIT * limits[at]))
                for x in (mw[at], mvar[at])
            )
            volts, busbar = kv[at] * rng.normal(1, OF_VOLTAGE), int(busbars[at])
            yield [
                f"bus{stations[at] + 1}",
                name,
                p,
                limits[at],
                q,
                volts,
                busbar if busbar > 0 else None,
            ]


def after_each_outage(env, now, action, seen, limits):
    """The highest MVA of any line, as a share of its limit, where there is a solution."""
    for line in seen.line_status.nonzero()[0]:
        busbars = action.set_bus.copy()
        busbars[[env.line_or_pos_topo_vect[line], env.line_ex_pos_topo_vect[line]]] = -1
        then, _, has_failed, _ = now.simulate(env.action_space({"set_bus": busbars}), time_step=0)
        if not has_failed:
            mva = np.maximum(np.hypot(then.p_or, then.q_or), np.hypot(then.p_ex, then.q_ex))
            yield env.name_line[line], float((mva / limits).max())


def main(grid, folder, seed, count, outages=False):
    env = grid2op.make(grid, test=True)
    rules = env.parameters
    rules.NO_OVERFLOW_DISCONNECTION, rules.MAX_SUB_CHANGED = True, 99
    rules.MAX_LINE_STATUS_CHANGED = 99
    env.change_parameters(rules)
    env.change_forecast_parameters(rules)
    env.seed(seed)
    folder.mkdir(parents=True, exist_ok=True)
    limits = write_model(env, now := env.reset(), folder)
    rng, points = np.random.default_rng(seed), []
    while len(points) < count:
        try:
            env.chronics_handler.fast_forward(int(rng.integers(12)))
        except StopIteration:
            env.reset()
        now, _, has_ended, _ = env.step(env.action_space({}))
        now = env.reset() if has_ended else now
        seen, _, has_failed, info = now.simulate(action := switching(env, rng), time_step=0)
        if not (has_failed or info["is_illegal"] or info["is_ambiguous"]):
            flows = dict(zip(env.name_line, ((seen.p_or - seen.p_ex) / 2).tolist(), strict=True))
            points.append({"ends": [*ends_of(env, seen, limits, rng)], "flows": flows})
            if outages:
                points[-1]["after"] = dict(after_each_outage(env, now, action, seen, limits))
    (folder / "points.json").write_text(json.dumps(points))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1], Path(sys.argv[2]), *map(int, sys.argv[3:5]), "outages" in sys.argv[5:])
