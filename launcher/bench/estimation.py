"""How long the state estimate takes, beside power-grid-model's."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from pypower.idx_brch import SHIFT

from launcher.bench.base import Figures, Plan, Results
from launcher.grid.case import Indices, Matrix, Phasors
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.newton import Newton, Voltages
from launcher.grid.outages import DcPowerFlow
from launcher.lookahead.fit import fit
from launcher.lookahead.least_squares import Switching
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.operated import with_busbars
from node.errors import UserError
from protocol.metric import Telemetry

_OF_FLOW, _OF_LIMIT, _OF_VOLTAGE = 0.01, 0.003, 0.003
_POINTS, _SPLITS, _DRAWS = 10, 3, 200


def ac_flow(grid: Grid) -> tuple[Phasors, Matrix] | None:
    """By end and line: the MVA into it, and its voltage in p.u."""
    closed, newton = grid.all_lines(), Newton(grid.wiring)
    switched = DcPowerFlow(grid.wiring, closed)
    start = Voltages(switched.angles(grid.base), np.ones(len(grid.names)))
    found = (
        None if switched.islands.any() else newton.solve(closed, start.sizes > 0, grid.base, start)
    )
    return found and (newton.model.flows(found.phasors, closed), found.sizes[grid.ends.T])


def metered_ends(
    grid: Grid, power: Phasors, volts: Matrix, rng: np.random.Generator
) -> list[LineEnd]:
    both = np.array([power.real, power.imag])
    mw, mvar = rng.normal(both, np.hypot(_OF_FLOW * both, _OF_LIMIT * grid.limits)).tolist()
    kv = (rng.normal(volts, _OF_VOLTAGE) * grid.kv[grid.ends.T]).tolist()
    return [
        LineEnd(grid.names[bus], name, mw[end][line], limit).beside(
            Telemetry(mvar[end][line], kv[end][line] or None)
        )
        for line, (name, limit) in enumerate(zip(grid.line_ids, grid.limits.tolist(), strict=True))
        for end, bus in enumerate(grid.ends[line].tolist())
    ]


def _split_flow(grid: Grid, splits: int, rng: np.random.Generator) -> tuple[Phasors, Matrix]:
    """Each split takes two lines off the bus, and leaves it the load and the plant."""
    large: Indices = (np.bincount(grid.ends.ravel()) >= 4).nonzero()[0]
    for _ in range(_DRAWS):
        sections = np.zeros(grid.ends.T.shape, np.intp)
        for bus in rng.choice(large, min(splits, len(large)), replace=False):
            sections.flat[rng.choice((bus == grid.ends.T).ravel().nonzero()[0], 2, False)] = 1
        switching = Switching.of(grid, grid.all_lines(), sections)
        is_main = (np.arange(len(switching.buses)) < len(grid.names)).astype(np.float64)
        if found := ac_flow(with_busbars(grid, switching, is_main, is_main)):
            return found
    raise UserError(f"{grid.case.origin}: has no AC solution")


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    found = work()
    return 1000 * (time.perf_counter() - began), found


def _error(grid: Grid, flows: Matrix, power: Phasors) -> float:
    return 100 * float(np.median(abs(flows - (power[0] - power[1]).real / 2) / grid.limits))


def _figures(grid: Grid, splits: int, points: int) -> Figures:
    rng, rows = np.random.default_rng(0), []
    for _ in range(points):
        power, volts = _split_flow(grid, splits, rng)
        ends = metered_ends(grid, power, volts, rng)
        ms, found = _timed(partial(fit, grid.wiring, ends))
        error = _error(grid, found.situation.flows, power) if found.situation else np.nan
        row = [ms, error, len(found.splits)]
        if find_spec("power_grid_model") and not splits:
            ms, flows = _timed(partial(their_flows, grid, ends))
            row += [ms, _error(grid, flows, power)]
        rows.append(row)
    times, errors, named, *theirs = np.array(rows).T
    ours: Figures = {"median ms": statistics.median(times), "slowest": times.max()}
    ours |= {"refused": np.isnan(errors).sum().item(), "splits found": named.mean()}
    ours |= {"error %": np.nanmedian(errors)}
    names = "power-grid-model's ms", "its error %"
    return ours | {name: statistics.median(x) for name, x in zip(names, theirs, strict=False)}


def their_flows(grid: Grid, ends: list[LineEnd]) -> Matrix:
    """By power-grid-model, from both ends of each line in turn. Every bus is at 1 kV for it."""
    import power_grid_model as pgm

    size, count, ohms = len(grid.names), len(grid.line_ids), 1 / grid.case.base_mva
    tables: dict[Any, Any] = {}

    def add(kind: str, rows: int, **columns: Any) -> Any:
        table = pgm.initialize_array("input", kind, rows)
        table["id"] = sum(map(len, tables.values())) + np.arange(rows)
        for name, values in columns.items():
            table[name] = values
        return tables.setdefault(kind, table)["id"]

    buses, (a, b) = add("node", size, u_rated=1e3), grid.ends.T
    series, shunt = grid.impedances * ohms, grid.end_shunts.sum(axis=0) / ohms
    lines = add(
        "generic_branch", count, from_node=a, to_node=b, from_status=1, to_status=1, r1=series.real,
        x1=series.imag, g1=shunt.real, b1=shunt.imag, k=grid.ratios,
        theta=np.radians(grid.branches[:, SHIFT]), sn=1e8,
    )  # fmt: skip
    add("source", 1, node=0, status=1, u_ref=1)
    add("sym_load", size, node=buses, status=1, type=0, p_specified=0, q_specified=0)
    mw, mvar, kv = np.array([(x.flow_mw, *x.telemetry[:2]) for x in ends], float).T
    sigma = np.hypot(_OF_FLOW * np.hypot(mw, mvar), _OF_LIMIT * grid.limits.repeat(2))
    sigma = sigma.clip(0.1)  # or else idle lines make its matrix singular
    add(
        "sym_power_sensor", 2 * count, measured_object=lines.repeat(2), p_measured=1e6 * mw,
        measured_terminal_type=np.tile([0, 1], count), q_measured=1e6 * mvar,
        power_sigma=1e6 * sigma,
    )  # fmt: skip
    at = grid.ends.ravel()
    volts = 1e3 * kv / grid.kv[at]
    add("sym_voltage_sensor", 2 * count, measured_object=at, u_measured=volts, u_sigma=3)
    method = pgm.CalculationMethod.newton_raphson
    found = pgm.PowerGridModel(tables).calculate_state_estimation(calculation_method=method)
    return np.asarray((found["generic_branch"]["p_from"] - found["generic_branch"]["p_to"]) / 2e6)


def measure(plan: Plan) -> Results:
    """From noisy MW, MVAr and kV at each line's two ends, with no busbar signals."""
    points, results = 1 if plan.quick else _POINTS, {}
    for case in ["ieee30"] if plan.quick else [plan.grid, *plan.grids]:
        grid = load_grid(case)
        results[Path(case).stem] = _figures(grid, 0, points)
        results[f"{Path(case).stem}, {_SPLITS} splits"] = _figures(grid, _SPLITS, points)
    return results
