"""Real daemons and lookouts: from a trip to advice at every node, and a lookout's kill -9."""

import asyncio
import random
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil

from launcher.bench.base import Plan, Results, distribution
from launcher.bench.processes import GRIDFLY, first_to_show, running, started
from launcher.fleet.topology import build_topology
from launcher.grid.load import load_grid
from launcher.local.folder import claimed
from launcher.local.played_grid import PlayedGrid
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import ends_of
from node.errors import UserError
from node.outputs.status_keys import Status
from node.system import clock
from node.system.text import write_atomically

_TRIPS = 8
_PAGE_POLL_SECONDS = 0.4


class _Trial:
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
        self._write(self._files(None))
        with started(build_topology(data, Path(self._case))) as daemons, ExitStack() as stack:

            def lookout(socket: Path) -> psutil.Popen:
                command = [*GRIDFLY, "lookout", self._case, str(socket)]
                return stack.enter_context(running(command, socket.with_suffix(".lookout")))

            self._sockets = first, *_, last = daemons.sockets
            return asyncio.run(self._measure(lines, lookout(first), partial(lookout, last)))

    async def _measure(
        self, lines: list[int], first: psutil.Popen, start_second: Callable[[], object]
    ) -> Results:
        def is_safe(status: Status) -> bool:
            """The alarm may still stand, as it does for a minute once it has flapped."""
            ahead = status["lookahead"]
            return bool(status["healthy"] and ahead and (ahead["margin"] or 0) > 0)

        def is_advised(status: Status) -> bool:
            ahead = status["lookahead"]
            return bool(
                ahead and (ahead["margin"] or 0) < 0 and ahead["relief"] and status["alarm"]
            )

        def states(status: Status) -> list[str]:
            return sorted(each["state"] for each in status["lookouts"])

        def has_taken_over(status: Status) -> bool:
            if not status["lookahead"]:
                raise UserError(f"{status['name']} was left without a margin")
            return states(status) == ["lost", "working"]

        advised = []
        for line in lines:
            await self._seconds_until(is_safe, partial(self._write, self._files(None)))
            trip = partial(self._write, self._files(line))
            advised.append(await self._seconds_until(is_advised, trip) + _PAGE_POLL_SECONDS)
        await self._seconds_until(is_safe, partial(self._write, self._files(None)))
        await self._seconds_until(lambda x: states(x) == ["working"] * 2, start_second)
        lost = await self._seconds_until(has_taken_over, first.kill) + _PAGE_POLL_SECONDS
        times = {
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

    def _dangerous_lines(self, count: int) -> list[int]:
        """The heaviest whose trip makes another outage fatal, where redispatch helps."""
        forecaster, found = Forecaster(self._grid), []
        for line in (-abs(self._grid.base_flows)).argsort().tolist():
            ends = ends_of(self._grid.names, self._played.lines_without(line))
            forecaster.advise(outlook := forecaster.of_ends(ends))
            if forecaster.told(outlook)["relief"]:
                found.append(line)
            if len(found) == count:
                break
        if not found:
            raise UserError(f"{self._case}: no trip calls for relief")
        return found

    def _files(self, tripped: int | None) -> list[str]:
        return [
            "line,flow_mw,limit_mw\n"
            + "".join(f"{x.id},{x.flow_mw:f},{x.limit_mw:f}\n" for x in lines)
            for lines in self._played.lines_without(tripped)
        ]

    def _write(self, files: list[str]) -> None:
        for name, text in zip(self._grid.names, files, strict=True):
            write_atomically(self._place / f"{name}.csv", text)


def measure(plan: Plan) -> Results:
    with claimed(None) as place:
        return _Trial("ieee14" if plan.quick else plan.grid, place).run(1 if plan.quick else _TRIPS)
