"""gridfly's Python API, as docs/api.md describes it. A function loads an extra only when called."""

import asyncio
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from launcher.grid import DEFAULT_TOLERANCE
from launcher.local.client import status_at
from launcher.sim.simulation import Simulation, simulation_of
from node.errors import UserError, needs_extra
from node.main import run_node
from node.outputs.status_keys import Status
from protocol.engine import Engine
from protocol.events import RoundStarted, Settled
from protocol.health import is_healthy
from protocol.metric import Contribution, Line, contribution_of, r_cf, stress
from protocol.result.estimate import Estimate
from protocol.settings import Settings

if TYPE_CHECKING:
    from launcher.grid.flow import Grid
    from launcher.lookahead.forecaster import SurveyAnalysis

__all__ = [
    "Contribution", "Engine", "Estimate", "Line", "RoundStarted", "Settings", "Settled",
    "Simulation", "Status", "UserError", "contribution_of", "is_healthy", "judge_survey",
    "load_grid", "r_cf", "read_status", "run_node", "simulate", "stress",
]  # fmt: skip

_Path = str | os.PathLike[str]


def load_grid(
    case: _Path, tolerance: float = DEFAULT_TOLERANCE, lines: _Path | None = None
) -> "Grid":
    """A built-in case or a grid file. An unrated line may carry `tolerance` times its flow.

    `lines` is a table of each line's name, buses and ratings.
    """
    with needs_extra("reading a grid model"):
        from launcher.grid import load
    return load.load_grid(os.fspath(case), tolerance, Path(lines) if lines else None)


def read_status(socket: _Path, timeout: float = 3.0) -> Status:
    """Of the daemon at that status socket. It blocks, so a coroutine should call it in a thread."""
    return asyncio.run(status_at(Path(socket), timeout))


def judge_survey(
    grid: "Grid",
    survey: _Path | Iterable[Sequence[Any]],
    margin: float = 0.0,
    lost: float = 0.2,
    area: str | None = None,
) -> "SurveyAnalysis":
    """N-1 contingency analysis, as `gridfly lookahead --json` gives it.

    `survey` is a file from `gridfly survey`, or its rows: node, line, flow_mw and limit_mw.
    """
    from launcher.grid.naming import buses_in
    from launcher.lookahead.forecaster import Forecaster
    from launcher.lookahead.line_ends import read_ends

    if not (0 <= lost < 1 and margin >= 0):
        raise UserError("lost is a share from 0 to under 1, and margin is 0 or more")
    forecaster, notes = Forecaster(grid, lost, buses_in(grid, area) if area else None), list[str]()
    outlook = forecaster.of_ends(read_ends(survey, notes))
    outlook.notes += notes
    forecaster.advise(outlook, margin)
    outlook.remedies = forecaster.remedies_for(outlook)
    return forecaster.told(outlook)


def simulate(
    mesh: _Path,
    scenario: _Path | Sequence[Mapping[str, Any]] = (),
    ticks: int | None = None,
    seed: int = 0,
    nodes: int | None = None,
    **settings: Any,
) -> Simulation:
    """As `gridfly simulate` does. `settings` are keys of [mesh]."""
    with needs_extra("simulating this mesh"):
        simulation = simulation_of(os.fspath(mesh), settings, seed, nodes)
        given = Path(scenario) if isinstance(scenario, str | os.PathLike) else scenario
        simulation.run(given, ticks=ticks)
    return simulation
