"""The demo's stand-in for a real grid: a day of flows for each node, and a slow cascade."""

import asyncio
import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from launcher.console import terminal
from launcher.fleet.generated import refuse_to_overwrite
from launcher.fleet.topology import topology_data
from launcher.grid.case import Mask, Matrix
from launcher.grid.curves import STEP_MINUTES, synthetic_curve
from launcher.grid.flow import Grid
from launcher.grid.many_cascades import next_level
from launcher.grid.moving import Day, next_to_trip
from launcher.local.client import running
from launcher.local.observer import Observer, latest_step
from launcher.lookahead.contingency_file import read_contingencies
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import ends_of
from launcher.lookahead.margin import BLACKOUT
from node.errors import UserError
from node.outputs.sentences import outage_in_words
from node.system.text import write_atomically
from protocol.metric import Line
from protocol.survey.verdict import Analysis, Contingency

_HEADER = "Written by gridfly demo\ntimestamp,line,flow,limit\n"
_ONLY_LINES = "type,element,study\ngenerator,*,no\nlink,*,no\n"
# The morning ramp, where the day has the most to show.
_FIRST_STEP = 7 * 60 // STEP_MINUTES
_SOURCE = {
    "kind": "series",
    "deadband": 0,  # the files hold no noise
    "deadband_mw": 0,
    "deadline": 20,  # allows for a crowded machine
    "implausible_above": 0,  # no relay trips a line here, so any overload can be real
}
_BLACKED_OUT = 0.2
_LOADS = 1.0, 0.9, 0.85, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2
_GOOD_MARGIN, _FIRST_STEPS = 0.2, 3
_TRIPS = 10
_SECONDS_APART = 10
_RELAY_SECONDS = 3
_LOOK_SECONDS = 0.5


class PlayedGrid:
    def __init__(self, grid: Grid, folder: Path) -> None:
        self.grid = grid
        self._folder = folder
        self._closed = grid.all_lines()
        day = Day.random(grid, synthetic_curve(), np.random.default_rng(0))
        self._day = day.from_base_case_at(_FIRST_STEP)
        self._flows: list[Matrix] = []  # by step, as last written
        self._level = np.inf  # the lowest loading at which relays have acted
        self.load = 1.0  # as a multiple of the day's

    def topology_data(self, mesh: dict[str, Any]) -> dict[str, Any]:
        grid, names = self.grid, self.grid.names
        data = topology_data(names, grid.graph(), [()] * len(names), mesh, grid.far_ends())
        for node, lines in zip(data["node"], grid.lines_by_bus(grid.base_flows), strict=True):
            if lines:  # or else it only relays
                node["source"] = _SOURCE | {"path": str(self._folder / f"{node['name']}.csv")}
        return data

    def tripped(self) -> list[str]:
        return [self.grid.line_ids[index] for index in (~self._closed).nonzero()[0]]

    def time_of_day(self, round_number: int) -> str:
        minutes = (_FIRST_STEP + round_number) % len(self._day) * STEP_MINUTES
        return f"{minutes // 60:02}:{minutes % 60:02}"

    def loadings(self, step: int) -> list[float]:
        """Each line's flow as a share of its limit."""
        shares = abs(self._flows[step % len(self._flows)]) / self.grid.limits
        return [round(share, 3) for share in shares.tolist()]

    def lines_on_the_map(self) -> list[dict[str, Any]]:
        lines = zip(self.grid.line_ids, self.grid.ends.tolist(), strict=True)
        return [{"id": line, "ends": pair} for line, pair in lines]

    def state_at(self, step: int) -> dict[str, Any]:
        return {
            "tripped": self.tripped(),
            "time_of_day": self.time_of_day(step),
            "loadings": self.loadings(step),
        }

    def lines_at(self, step: int) -> list[list[Line]]:
        return self.grid.lines_by_bus(self._flows[step % len(self._flows)])

    def lines_without(self, line: int | None) -> list[list[Line]]:
        """At the first step."""
        closed = self._closed & (np.arange(len(self._closed)) != line)
        return self.grid.lines_by_bus(self._day.flows_at(0, closed, self.load))

    def trip_next(self, step: int) -> str | None:
        """The next line of a slow cascade. None once hardly any power is left to flow."""
        flows = self._flows[step % len(self._flows)]
        if abs(flows).sum() < _BLACKED_OUT * self.load * abs(self.grid.base_flows).sum():
            return None
        line = next_to_trip(self.grid, flows, self._closed)
        loading = self.loadings(step)[line]
        self.switch(self.grid.line_ids[line], closed=False)
        return f"line {self.grid.line_ids[line]} trips, at {loading:.0%} of its limit"

    def trip_overloaded(self, step: int) -> list[str]:
        """Those whose relays act next, in the order that the margin assumes."""
        overloaded, self._level = self._relays(self._flows[step % len(self._flows)], self._level)
        self._closed &= ~overloaded
        self.write()
        return [self.grid.line_ids[index] for index in overloaded.nonzero()[0]]

    def threat_in(self, analysis: Analysis, step: int) -> Contingency | None:
        """The first warning that would come true here, where flows are DC and no voltage sags."""
        fatal_mw = BLACKOUT * (analysis["demand_mw"] or 0)
        warned = (x for x in analysis["outages"] if x["lost_mw"] > fatal_mw)
        return next((x for x in warned if self._blacks_out(x["line"], step % len(self._day))), None)

    def write_contingencies(self) -> Path:
        """For its lookout, since only lines trip here."""
        refuse_to_overwrite(path := self._folder / "lookout.contingencies", _ONLY_LINES)
        write_atomically(path, _ONLY_LINES)
        return path

    def forecaster(self) -> Forecaster:
        listed = read_contingencies(self.grid, self.write_contingencies())
        return Forecaster(self.grid, listed=listed)

    def ease_until_safe(self) -> None:
        """Lowers the load until the day's first steps have a good margin."""
        forecaster = self.forecaster()

        def is_safe(step: int) -> bool:
            lines = self.grid.lines_by_bus(self._flows_at(step))
            margin = forecaster.of_ends(ends_of(self.grid.names, lines)).margin
            return margin is not None and margin.share >= _GOOD_MARGIN

        for load in _LOADS:
            self.load = load
            if all(map(is_safe, range(_FIRST_STEPS))):
                return
        self.load = 1.0

    def switch(self, line_id: str, closed: bool) -> str:
        ids = self.grid.line_ids
        if line_id not in ids:
            raise UserError(f"no line is named {line_id!r}; names are like {ids[0]}")
        self._closed[ids.index(line_id)], self._level = closed, np.inf
        self.write()
        return f"line {line_id} is {'restored' if closed else 'tripped'}; flows are recomputed"

    def write(self) -> None:
        self._flows = [self._flows_at(step) for step in range(len(self._day))]
        steps = list(map(self.grid.lines_by_bus, self._flows))
        texts = {}
        for bus, name in enumerate(self.grid.names):
            rows = io.StringIO()
            csv.writer(rows, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
                (step, line.id, round(line.flow_mw, 9), round(line.limit_mw, 9))
                for step, lines in enumerate(steps)
                for line in lines[bus]
            )
            refuse_to_overwrite(path := self._folder / f"{name}.csv", _HEADER)
            texts[path] = _HEADER + rows.getvalue()
        for path, text in texts.items():  # close together, or a line's two ends would disagree
            write_atomically(path, text)

    def _flows_at(self, step: int) -> Matrix:
        return self._day.flows_at(step, self._closed, self.load)

    def _relays(self, flows: Matrix, level: float) -> tuple[Mask, float]:
        loadings = abs(flows) / self.grid.trip_limits(self.grid.limits)
        level = float(next_level(level, loadings.max()))
        return loadings > max(level, 1), level

    def _blacks_out(self, line_id: str, step: int) -> bool:
        closed, opening, level = self._closed, np.isin(self.grid.line_ids, line_id), np.inf
        while opening.any():
            closed = closed & ~opening
            opening, level = self._relays(self._day.flows_at(step, closed, self.load), level)
        now, left = (self._day.dispatch_at(step, x, self.load) for x in (self._closed, closed))
        return bool(left.demand.sum() < (1 - BLACKOUT) * now.demand.sum())


async def play_cascade(grid: PlayedGrid, observer: Observer, has_lookout: bool = False) -> None:
    """Lines trip until a lookout warns of one. That is the next, and the relays do the rest."""

    def say(news: str, style: str = "yellow") -> None:
        terminal.say(f"{observer.elapsed:5.1f} s  {news}", style)

    needed = "lookouts" if has_lookout else "healthy"
    while not any(each["healthy"] and each.get(needed) for each in running(observer.statuses)):
        await asyncio.sleep(_LOOK_SECONDS)
    for _ in range(_TRIPS):
        if threat := await _threat_within(_SECONDS_APART, grid, observer):
            say(f"the lookout warns: {outage_in_words(threat)}", "bold")
            await asyncio.sleep(_SECONDS_APART)
            await _collapse(grid, observer, (_threat(grid, observer) or threat)["line"], say)
            break
        if (news := grid.trip_next(latest_step(observer.statuses))) is None:
            break
        say(news)
    say("the cascade is over")


async def _threat_within(
    seconds: float, grid: PlayedGrid, observer: Observer
) -> Contingency | None:
    end = observer.elapsed + seconds
    while not (threat := _threat(grid, observer)) and observer.elapsed < end:
        await asyncio.sleep(_LOOK_SECONDS)
    return threat


def _threat(grid: PlayedGrid, observer: Observer) -> Contingency | None:
    for ahead in filter(None, (each["lookahead"] for each in running(observer.statuses))):
        return grid.threat_in(ahead, latest_step(observer.statuses))
    return None


async def _collapse(
    grid: PlayedGrid, observer: Observer, line: str, say: Callable[[str], None]
) -> None:
    grid.switch(line, closed=False)
    say(f"nobody acts, and line {line} trips")
    await asyncio.sleep(_RELAY_SECONDS)
    while lines := grid.trip_overloaded(latest_step(observer.statuses)):
        say(f"overloads trip {', '.join(lines)}")
        await asyncio.sleep(_RELAY_SECONDS)
