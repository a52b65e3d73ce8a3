"""Real daemons that read files: how soon they show a trip, a crash and advice, and the cost."""

import asyncio
import math
import random
import statistics
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from launcher.bench.base import Figures, Plan, Results, distribution
from launcher.bench.processes import (
    GRIDFLY,
    Daemons,
    first_to_show,
    memory_of,
    running,
    started,
    wait_until,
)
from launcher.bench.simulated import removable_node
from launcher.central import case_as_topology
from launcher.fleet.topology import Topology, build_topology
from launcher.grid.load import load_grid
from launcher.local.folder import claimed
from launcher.local.played_grid import PlayedGrid
from launcher.lookahead.line_ends import ends_of
from launcher.sim.meshes import from_case
from launcher.sim.world import SimulatedGrid
from node.errors import UserError
from node.outputs.status_keys import Status
from node.system import clock
from protocol.metric import Line, r_cf
from protocol.settings import Settings

_TRIPS, _KILLS = 20, 4
_WANDERING_SECONDS, _WANDER = 60, 0.01
_ADVISED_TRIPS = 8
_PAGE_POLL_SECONDS = 0.4


def _as_csv(lines: Iterable[Line]) -> str:
    rows = [f"{x.id},{x.flow_mw:.12e},{x.limit_mw:.12e}\n" for x in lines]
    return "line,flow,limit\n" + "".join(rows)


class Scada:
    """Writes each station's flows to a new file, and renames that over the last."""

    def __init__(self, grid: str, folder: Path) -> None:
        self.mesh, self._folder = from_case(grid), folder
        self.world = SimulatedGrid(self.mesh.contributions, Settings(1), grid, 0)
        self.world.stations = self.mesh.stations
        self.flow_factor = self.limit_factor = 1.0

    def stations(self) -> list[list[Line]]:
        def scaled(x: Line) -> Line:
            return Line(x.id, self.flow_factor * x.flow_mw, self.limit_factor * x.limit_mw)

        own = (self.world.true_lines(*each) for each in enumerate(self.mesh.contributions))
        return [list(map(scaled, lines)) for lines in own]

    def file(self, station: int) -> Path:
        return self._folder / f"{station}" / "flows.csv"

    def prepare(self) -> float:
        """Returns the R_CF of what `publish` will show."""
        stations = self.stations()
        for station, lines in enumerate(stations):
            self.file(station).parent.mkdir(exist_ok=True)
            self.file(station).with_suffix(".new").write_text(_as_csv(lines))
        return r_cf(map(Settings(1).contribution, stations)) or 0

    def publish(self) -> None:
        for station in range(len(self.mesh.graph)):
            self.file(station).with_suffix(".new").replace(self.file(station))


def with_files(
    grid: str, scada: Scada, mesh: dict[str, Any], without: tuple[str, ...] = ()
) -> Topology:
    """`without` are keys of a node."""
    data, _ = case_as_topology(grid, mesh)
    for station, node in enumerate(data["node"]):
        for key in ("lines", *without):
            del node[key]
        # A trip can take a line far past the limit that was only assumed for it.
        node["source"] = {"kind": "file", "path": str(scada.file(station)), "implausible_above": 0}
    return build_topology(data, Path(grid))


def _seconds_until(
    shows: Callable[[Status], bool], sockets: list[Path], act: Callable[[], object], rest: int
) -> float:
    """By when each result came, which the nodes tell."""
    pause = 2 + rest * random.random()  # to any point between two waves
    began, shown = asyncio.run(first_to_show(sockets, shows, act, pause))
    return max(each["clock_s"] - (each["age_s"] or 0) for each in shown) - began


def trip_times(daemons: Daemons, scada: Scada, trips: int, rest: int) -> list[float]:
    rng, exact = random.Random(0), scada.prepare()
    seconds: list[float] = []

    def shows(status: Status) -> bool:
        return status["healthy"] and math.isclose(status["r_cf"] or 0, exact, rel_tol=1e-9)

    while len(seconds) < trips:
        scada.world.open_only(rng.random())
        before, exact = exact, scada.prepare()
        if exact != before:
            seconds.append(_seconds_until(shows, daemons.sockets, scada.publish, rest))
    return seconds


def _wandering_cost(daemons: Daemons, scada: Scada, seconds: int) -> Figures:
    def cpu_seconds() -> float:
        return float(statistics.mean(sum(each.cpu_times()[:2]) for each in daemons.processes))

    scada.world.wander = _WANDER
    # In this order, so that answering us is not counted as their work.
    sent_before, cpu_before, began = daemons.bytes_sent(), cpu_seconds(), time.monotonic()
    for second in range(1, seconds + 1):
        scada.world.advance_to(second)
        scada.prepare()
        scada.publish()
        time.sleep(max(began + second - time.monotonic(), 0))
    cpu, elapsed = cpu_seconds() - cpu_before, time.monotonic() - began
    rates = (daemons.bytes_sent() - sent_before) / elapsed
    return {"B/s": rates.mean(), "busiest": rates.max(), "CPU %": 100 * cpu / elapsed}


def _crash_times(daemons: Daemons, scada: Scada, kills: int, rest: int) -> list[float]:
    rng, gone, seconds = np.random.default_rng(0), set[int](), []

    def shows(status: Status) -> bool:
        return (status["missing"] or 0) + status.get("stood_in", 0) == len(gone)

    for _ in range(kills):
        gone.add(victim := removable_node(scada.mesh, gone, rng))
        alive = [socket for index, socket in enumerate(daemons.sockets) if index not in gone]
        seconds.append(_seconds_until(shows, alive, daemons.processes[victim].kill, rest))
        time.sleep(3 * (rest - 1))  # after a crash, the mesh does not rest for a while
    return seconds


def _measure(plan: Plan, rest: int | None) -> Figures:
    with claimed(None) as folder:
        scada = Scada(plan.grid, folder)
        scada.prepare()
        scada.publish()
        # Another release gets only what every release with a tally knows.
        mesh, without = {"estimator": "tally", "rest": rest or 1}, ("far_ends", "share_flows")
        topology = with_files(plan.grid, scada, mesh, () if rest else without)
        with started(topology, None if rest else plan.against) as daemons:
            wait_until(daemons.have_settled, 600, "the mesh to settle", pause=2)
            time.sleep(0 if plan.quick else 10)
            cost = _wandering_cost(daemons, scada, 1 if plan.quick else _WANDERING_SECONDS)
            trips = trip_times(daemons, scada, 1 if plan.quick else _TRIPS, rest or 1)
            memory = memory_of(daemons.processes)
            crashes = _crash_times(daemons, scada, 1 if plan.quick else _KILLS, rest or 1)
    times = distribution("a trip, median s", trips, "95th percentile")
    return times | distribution("kill -9, median s", crashes) | cost | memory


def measure(plan: Plan) -> Results:
    results = {f"rest = {rest}": _measure(plan, rest) for rest in ((1,) if plan.quick else (1, 3))}
    return results | ({plan.against.name: _measure(plan, None)} if plan.against else {})


class _LookoutTrial:
    def __init__(self, case: str, place: Path) -> None:
        self._case, self._place, self._grid = case, place, load_grid(case)
        self._played = PlayedGrid(self._grid, place)
        self._played.ease_until_safe()

    def run(self, trips: int) -> Results:
        data = self._played.topology_data({"estimator": "tally", "margin_threshold": 0.0})
        for node in data["node"]:
            path = node["source"]["path"]
            node["source"] = {"kind": "file", "path": path, "max_age": 3600, "implausible_above": 0}
        lines = self._dangerous_lines(trips)
        self._prepared(None)()
        with started(build_topology(data, Path(self._case))) as daemons, ExitStack() as stack:

            def lookout(socket: Path) -> psutil.Popen:
                command = [*GRIDFLY, "lookout", self._case, str(socket)]
                command += ["--contingencies", str(self._played.write_contingencies())]
                return stack.enter_context(running(command, socket.with_suffix(".lookout")))

            self._sockets = first, *_, last = daemons.sockets
            return asyncio.run(self._measure(lines, lookout(first), partial(lookout, last)))

    async def _measure(
        self,
        lines: dict[int, float | None],
        first: psutil.Popen,
        start_second: Callable[[], object],
    ) -> Results:
        def is_safe(status: Status) -> bool:
            """The alarm may still stand, as it does for a minute once it has flapped."""
            ahead = status["lookahead"]
            return bool(status["healthy"] and ahead and (ahead["margin"] or 0) > 0)

        def is_advised(status: Status) -> bool:
            ahead = status["lookahead"]
            shown = ahead and (ahead["margin"] or 0) < 0 and ahead["relief"] + ahead["last_resort"]
            return bool(shown and status["alarm"])

        def states(status: Status) -> list[str]:
            return sorted(each["state"] for each in status["lookouts"])

        def has_taken_over(status: Status) -> bool:
            if not status["lookahead"]:
                raise UserError(f"{status['name']} was left without a margin")
            return states(status) == ["lost", "working"]

        def has_rows(count: float | None, status: Status) -> bool:
            return bool(status["lookahead"] and status["lookahead"]["violation_count"] == count)

        advised, listed = list[float](), list[float]()
        for line, count in lines.items():
            await self._seconds_until(is_safe, self._prepared(None))
            trip = self._prepared(line)
            seconds = await self._seconds_until(partial(has_rows, count), trip) + _PAGE_POLL_SECONDS
            began, _ = await first_to_show(self._sockets, is_advised, lambda: None, pause=0)
            listed.append(seconds)
            advised.append(seconds + clock.now() - began)
        await self._seconds_until(is_safe, self._prepared(None))
        await self._seconds_until(lambda x: states(x) == ["working"] * 2, start_second)
        lost = await self._seconds_until(has_taken_over, first.kill) + _PAGE_POLL_SECONDS
        times = {
            "a trip, to its violations": listed,
            "a trip, to threat and advice": advised,
            "a lookout's kill -9, to its warning": [lost],
        }
        return {
            event: {"times": len(each), **distribution("median s", each)}
            for event, each in times.items()
        }

    async def _seconds_until(
        self, shows: Callable[[Status], bool], act: Callable[[], object]
    ) -> float:
        pause = 1 + 2 * random.random()  # to any point between two surveys
        began, _ = await first_to_show(self._sockets, shows, act, pause)
        return clock.now() - began

    def _dangerous_lines(self, count: int) -> dict[int, float | None]:
        """The heaviest whose trip makes another outage fatal, where there is advice. Each has the
        count of violations after it."""
        forecaster, found = self._played.forecaster(), {}
        for line in (-abs(self._grid.base_flows)).argsort().tolist():
            ends = ends_of(self._grid.names, self._played.lines_without(line))
            forecaster.advise(outlook := forecaster.of_ends(ends))
            if outlook.relief is not None:
                found[line] = forecaster.told(outlook)["violation_count"]
            if len(found) == count:
                break
        if not found:
            raise UserError(f"{self._case}: no trip calls for relief")
        return found

    def _prepared(self, tripped: int | None) -> Callable[[], object]:
        """What puts that state into every station's file, nearly at once, as a trip would."""
        files = [self._place / f"{name}.new" for name in self._grid.names]
        for file, lines in zip(files, self._played.lines_without(tripped), strict=True):
            file.write_text(_as_csv(lines))
        return lambda: [each.replace(each.with_suffix(".csv")) for each in files]


def lookouts(plan: Plan) -> Results:
    case, trips = ("ieee14", 1) if plan.quick else (plan.grid, _ADVISED_TRIPS)
    with claimed(None) as place:
        return _LookoutTrial(case, place).run(trips)
