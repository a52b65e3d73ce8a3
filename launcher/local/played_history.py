"""A history of flows, played to a local mesh faster than life through a file for each node."""

import asyncio
import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from launcher.console import terminal
from launcher.fleet.generated import refuse_to_overwrite
from launcher.fleet.topology import Topology, TopologyNode
from launcher.grid import DEFAULT_TOLERANCE
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.local.client import running
from launcher.local.controls import Controls
from launcher.local.folder import claimed, forget_earlier_runs
from launcher.local.foreground import run_and_show
from launcher.local.mesh import LocalMesh
from launcher.local.observer import Observer
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.placing import place
from launcher.replay.history import Time
from launcher.replay.judging import metered
from launcher.replay.run import HOLD, Replay, reader_for
from launcher.replay.wording import time_in_words
from node.errors import UserError
from node.system.text import write_atomically
from protocol.metric import Telemetry
from protocol.settings import TRAITS

_HEADER = "Written by gridfly for a replay\n"
_SOURCE = {
    "kind": "file",
    "deadline": 20,  # allows for a crowded machine
    "deadband": 0,
    "deadband_mw": 0,
    "implausible_above": 0,
    "ignore_other_rows": True,
}
# A day's curve in a minute would pass for a blackout.
_NO_BLACKOUT = {"blackout_fall": 1.0}
_OPEN = 1e-4  # of its limit
_LOOK_SECONDS = 0.5


@dataclass(frozen=True)
class Playback:
    files: Sequence[Path]
    lines: Path | None
    points: Path | None
    pace: float  # seconds for each time
    start: str  # the first time that is not before this, as text in ISO 8601


class PlayedHistory:
    def __init__(self, grid: Grid, playback: Playback, topology: Topology, folder: Path) -> None:
        self.grid, self._folder, self._pace = grid, folder, playback.pace
        reader = reader_for(grid, playback.lines, playback.points, None, None)
        replay = Replay(Forecaster(grid), reader, playback.files, HOLD, None)
        terminal.notes(replay.notes)
        self._times = dropwhile(lambda each: each[0].text < playback.start, replay.ends())
        self._index = {name: index for index, name in enumerate(topology.names)}
        meters = [x for node in topology.nodes for x in _meters_of(node)]
        self._meters = place(grid, meters).ends
        if lacking := [x for x in meters if x not in self._meters.values()]:
            where = f"{topology.path}: the line {lacking[0].line!r} of {lacking[0].node}"
            raise UserError(f"{where} is not in --case; give the model that it was made from")
        nodes = list(map(self._reading_its_file, topology.nodes))
        mesh = topology.mesh.model_copy(update=_NO_BLACKOUT)
        self.topology = replace(topology, nodes=nodes, mesh=mesh)
        if (first := next(self._times, None)) is None:
            raise UserError(f"--start {playback.start}: the history has ended by then")
        self._show(*first)

    async def play(self, observer: Observer) -> None:
        """From when the first time is shown. The last one stays."""
        while not any(each["r_cf"] is not None for each in running(observer.statuses)):
            await asyncio.sleep(_LOOK_SECONDS)
        while True:
            terminal.say(f"{observer.elapsed:5.1f} s  it is {self._time}", "yellow")
            await asyncio.sleep(self._pace)
            if (following := next(self._times, None)) is None:
                terminal.say("the history is over", "yellow")
                return
            self._show(*following)

    def lines_on_the_map(self) -> list[dict[str, Any]]:
        def nodes(line: int) -> list[int]:
            ends = (self._meters.get((side, line)) for side in (0, 1))
            return [self._index[each.node] for each in ends if each]

        return [{"id": name, "ends": nodes(line)} for line, name in enumerate(self.grid.line_ids)]

    def state_at(self, step: int) -> dict[str, Any]:
        is_open = zip(self.grid.line_ids, self._loadings < _OPEN, strict=True)
        return {
            "time": self._time,
            "tripped": [name for name, its in is_open if its],
            "loadings": np.nan_to_num(self._loadings).round(3).tolist(),
        }

    def switch(self, line_id: str, closed: bool) -> str:
        raise UserError("a history is being played, and its lines cannot be switched")

    def _reading_its_file(self, node: TopologyNode) -> TopologyNode:
        data = node.model_dump(mode="json", exclude_unset=True, exclude={"lines", "source"})
        points = [
            {"id": x.line} | {k: v for k, v in zip(("bus", "to_bus"), x.buses, strict=True) if v}
            for x in _meters_of(node)
        ]
        source = _SOURCE | {"path": str(self._folder / f"{node.name}.csv"), "points": points}
        return TopologyNode.model_validate(data | ({"source": source} if points else {}))

    def _show(self, time: Time, ends: list[LineEnd]) -> None:
        grid, rows = self.grid, dict[str, list[dict[str, Any]]]()
        (flows, limits), told = metered(grid, ends), place(grid, ends).ends
        self._time = time_in_words(time.text)
        self._loadings = abs(flows).max(axis=0) / np.where(np.isinf(limits), grid.limits, limits)
        for (side, line), meter in self._meters.items():
            flow, limit = float(flows[side, line]), float(limits[line])
            limit = limit if limit < math.inf else meter.limit_mw or float(grid.limits[line])
            more = told[side, line].telemetry.given() if (side, line) in told else {}
            row = {"line": meter.line, "flow_mw": "" if math.isnan(flow) else flow}
            rows.setdefault(meter.node, []).append(row | {"limit_mw": limit} | more)
        texts = {self._folder / f"{node}.csv": _table(its) for node, its in rows.items()}
        for path in texts:
            refuse_to_overwrite(path, _HEADER)
        for path, text in texts.items():  # close together, or a line's two ends would disagree
            write_atomically(path, text)


async def replay_through(
    topology: Topology,
    case: str,
    playback: Playback,
    folder: Path | None,
    launched_at: float,
    web_port: int | None,
) -> None:
    """With the tally, beside a lookout. It runs until it is cancelled."""
    model = topology.model
    grid = load_grid(case, DEFAULT_TOLERANCE, playback.lines, model.own_names)
    with claimed(folder) as own:
        played = PlayedHistory(grid, playback, topology, own)
        terminal.note("no blackout is called, since a day's curve would pass for one at this pace")
        forget_earlier_runs(own, topology.names)
        with LocalMesh(played.topology, own) as mesh:
            if TRAITS[topology.mesh.estimator].carries_lines:
                names = {"lines": playback.lines, "own_names": model.own_names}
                mesh.start_lookout(case, topology.names[0], None, area=model.area, **names)
            await run_and_show(mesh, launched_at, web_port, Controls(mesh, played), played.play)


def _meters_of(node: TopologyNode) -> Iterator[LineEnd]:
    for name in dict.fromkeys([*node.described, *(each.id for each in node.far_ends)]):
        line = node.described.get(name)
        end = LineEnd(node.name, name, 0, line.limit_mw if line else None)
        yield end.between(line.bus or "", line.to_bus or "") if line else end


def _table(rows: list[dict[str, Any]]) -> str:
    more = [key for key in Telemetry._fields if any(key in row for row in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, ["line", "flow_mw", "limit_mw", *more], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return _HEADER + text.getvalue()
