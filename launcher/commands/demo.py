import shlex
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from launcher.commands import options
from launcher.console import terminal
from launcher.fleet.topology import Topology, build_topology, topology_data
from launcher.grid.load import BUILT_IN, load_grid
from launcher.local.controls import Controls
from launcher.local.folder import claimed, forget_earlier_runs, page_addresses
from launcher.local.foreground import run_and_show
from launcher.local.mesh import LocalMesh, run_until_stopped, shortest_tick
from launcher.local.played_grid import PlayedGrid, play_cascade
from launcher.local.played_history import Playback, replay_through
from node.errors import UserError
from protocol.metric import r_cf
from protocol.settings import TRAITS

_TICK = 0.25
_ROUND, _LEAST_ROUND_TICKS = 36.0, 100
# Ticks may take this share of the machine. Brisk rounds need the rest.
_TICKS_SHARE = 0.5
_PAPERS_THRESHOLD = 0.67
_MARGIN_THRESHOLD = 0.05
_RUN_WAVES = [name for name, traits in TRAITS.items() if not traits.gossips]
_CARRY_SURVEYS = [name for name, traits in TRAITS.items() if traits.carries_lines]
# Enough to watch the phases draw together, while the first round still has time to settle.
_PHASE_SCATTER = 0.15


@click.command("demo")
@options.mesh_folder
@options.duration
@options.estimator
@click.option("--case", default="ieee118", show_default=True, help="Built in, or a grid file.")
@click.option("--cascade", is_flag=True, help="Trip a line every 10 s, while a lookout warns.")
@options.mesh_settings
@options.port
@options.playback
@options.lines
def command(
    folder: Path | None,
    duration: float | None,
    estimator: str,
    case: str,
    settings: dict[str, Any],
    port: int,
    cascade: bool = False,
    history: tuple[Path, ...] = (),
    pace: float = options.PACE,
    start: str = "",
    points: Path | None = None,
    lines: Path | None = None,
) -> None:
    """Run IEEE 118 as 118 real processes, and show their R_CF beside the exact value.

    The first round is the base case; each later one is a quarter-hour of a synthetic day.
    With --cascade or --replay, the estimator is the tally unless another is asked for.
    """
    launched_at = time.monotonic()
    context = click.get_current_context(silent=True)
    if cascade and history:
        raise UserError("give only one of --cascade and --replay")
    wants_lookout = cascade or bool(history)
    is_default = context and context.get_parameter_source("estimator") == ParameterSource.DEFAULT
    estimator = "tally" if wants_lookout and is_default else estimator
    has_lookout = wants_lookout and settings.get("estimator", estimator) in _CARRY_SURVEYS
    if wants_lookout and not has_lookout:
        terminal.note("there is no lookout, since that needs the tally")
    grid = load_grid(case, lines=lines)
    if case.lower() not in BUILT_IN:
        terminal.notes(grid.notes)
    web_port = port if find_spec("aiohttp") else None
    if web_port is None:
        terminal.note("for the live view, install gridfly[demo]")

    chosen: dict[str, Any] = {"name": Path(case).stem[:64], "estimator": estimator}
    chosen |= {} if history else {"threshold": _PAPERS_THRESHOLD}
    chosen |= {"margin_threshold": _MARGIN_THRESHOLD} if has_lookout else {}
    chosen |= settings
    chosen = _timing(chosen, len(grid.names)) | chosen

    def with_pages(data: dict[str, Any]) -> Topology:
        if web_port is not None:
            for node, address in zip(data["node"], page_addresses(len(grid.names)), strict=True):
                node["http"] = {"listen": address}
        topology = build_topology(data, Path(case))
        terminal.warnings(topology.warnings())
        return topology

    async def replay() -> None:
        own = grid.lines_by_bus(grid.base_flows)
        topology = with_pages(topology_data(grid.names, grid.graph(), own, chosen, grid.far_ends()))
        playback = Playback(history, lines, points, pace, start)
        await replay_through(topology, case, playback, folder, launched_at, web_port)

    async def run() -> None:
        with claimed(folder) as place:
            played = PlayedGrid(grid, place)
            if has_lookout:
                played.ease_until_safe()
                terminal.say(f"the grid starts at {played.load:.0%} of the case's load")
            data = played.topology_data(chosen)
            if chosen["estimator"] in _RUN_WAVES and "tick" not in chosen:
                for node in (each for each in data["node"] if "source" in each):
                    node["source"] |= {"poll": 2 * _TICK}  # so that a trip makes the next wave
            topology = with_pages(data)
            by_bus = grid.lines_by_bus(played.load * grid.base_flows)
            exact = r_cf(map(topology.mesh.settings().contribution, by_bus))
            shown = terminal.number(exact, ".6f")
            terminal.say(f"{case}: the exact R_CF of the base case is {shown}")
            trip = shlex.join(["gridfly", "control", str(place), "trip", grid.line_ids[-1]])
            terminal.say(f"try: {trip}")
            if page := topology.nodes[0].http:
                terminal.say(f"operator's page of {grid.names[0]}: http://{page.listen}/")
            played.write()
            forget_earlier_runs(place, topology.names)
            with LocalMesh(topology, place, _PHASE_SCATTER) as mesh:
                if has_lookout:
                    studied = played.write_contingencies()
                    mesh.start_lookout(case, topology.names[0], studied, lines=lines)
                play = partial(play_cascade, played, has_lookout=has_lookout) if cascade else None
                controls = Controls(mesh, played)
                await run_and_show(mesh, launched_at, web_port, controls, play, played.lines_at)

    run_until_stopped(replay() if history else run(), duration)


def _timing(chosen: dict[str, Any], nodes: int) -> dict[str, float]:
    if "tick" in chosen or chosen["estimator"] in _RUN_WAVES:
        return {"round": _ROUND}
    tick = max(_TICK, shortest_tick(nodes) / _TICKS_SHARE)
    if tick > _TICK:
        terminal.note(f"{nodes} nodes are many for this machine, so they tick every {tick:g} s")
    return {"tick": tick, "round": max(_ROUND, round(_LEAST_ROUND_TICKS * tick, 1))}
