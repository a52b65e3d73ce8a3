"""One run of `gridfly simulate`: a mesh, its faults, and how it fared."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from launcher.central import case_or_topology, is_topology
from launcher.fleet.graph import Graph
from launcher.fleet.topology import mesh_config
from launcher.sim import meshes
from launcher.sim.batch import AlongLinks, Everyone, PartnerChoice
from launcher.sim.faults import GRID_KINDS, LINK_KINDS, STATION_KINDS, Fault
from launcher.sim.runners import BatchRunner, EngineRunner, Runner, TickState
from launcher.sim.scenario import faults_of, load_scenario
from launcher.sim.world import Stations
from node.errors import UserError
from protocol.metric import Contribution
from protocol.settings import POLL_TICKS, Settings, traits_of, usual_poll_ticks

ENGINE_UP_TO = 500
_GENERATED = ("complete", "geometric")
_MAX_ENGINE_NODES = 10_000
_MAX_ENGINE_LINKS = 200_000
_BATCHED_SAMPLES = 64


@dataclass(frozen=True)
class Recovery:
    at: int
    event: str
    ticks_to_right: int | None  # None if the next event or the end came first
    ticks_to_settled: int | None
    r_cf: float | None  # at that next event or end
    exact: float | None


@dataclass(frozen=True)
class Service:
    oldest_result: float  # that any node showed, in ticks
    oldest_reading: float
    healthy: float  # the share of nodes and ticks


def play(
    runner: Runner,
    faults: Sequence[Fault],
    ticks: int,
    stop_when_done: bool,
    poll: int = POLL_TICKS,
) -> Iterator[TickState]:
    """The state after each tick."""
    waiting, known_at = list(faults), max((each.known_at(poll) for each in faults), default=0)
    for tick in range(ticks):
        while waiting and waiting[0].at <= tick:
            runner.apply(waiting.pop(0))
        yield (moment := runner.step())
        is_known = not waiting and tick + 1 >= known_at
        if stop_when_done and is_known and moment.right and moment.all_settled is not False:
            return


def recoveries(
    faults: Sequence[Fault], timeline: Sequence[TickState], poll: int = POLL_TICKS
) -> list[Recovery]:
    """Nodes that have yet to read a change agree on what they read before. That is no recovery."""
    events: dict[int, list[Fault]] = {0: []}
    for fault in faults:
        if fault.at < len(timeline):
            events.setdefault(int(fault.at), []).append(fault)
    found = []
    for at, until in zip(events, [*list(events)[1:], len(timeline)], strict=True):
        known_at = max((each.known_at(poll) for each in events[at]), default=0)
        stretch = [(n, each) for n, each in enumerate(timeline[at:until], 1) if at + n >= known_at]
        last = timeline[until - 1]
        raw = last.raw[1] if last.raw and last.right else None
        found.append(
            Recovery(
                at,
                ", ".join(["start"] * (not at) + list(map(_describe, events[at]))),
                next((n for n, each in stretch if each.right), None),
                next((n for n, each in stretch if each.right and each.all_settled), None),
                raw if last.settled is None else last.published,
                last.exact,
            )
        )
    return found


def service(timeline: Sequence[TickState]) -> Service | None:
    """From the first result on, or None if there was none."""
    first = next((i for i, each in enumerate(timeline) if each.result_age is not None), None)
    if first is None:
        return None
    moments = timeline[first:]
    return Service(
        max(each.result_age or 0 for each in moments),
        max(each.reading_age or 0 for each in moments),
        sum(each.healthy or 0 for each in moments) / len(moments),
    )


def _describe(fault: Fault) -> str:
    if fault.kind == "trip":
        return f"trip of {fault.line}"
    if fault.kind == "cascade":
        return f"cascade of {fault.count}"
    if fault.kind in (*LINK_KINDS, *GRID_KINDS):
        return f"{fault.kind} {fault.level:g}"
    return fault.kind if fault.kind in ("heal", "join") else f"{fault.kind} of {len(fault.nodes)}"


@dataclass
class Simulation:
    """A mesh on a virtual clock. `run` fills `timeline`, `events` and `service` in."""

    names: list[str]
    load: list[Contribution]
    diameter: int
    settings: Settings
    links: Graph | PartnerChoice
    batched: bool
    seed: int
    case: str | None = None
    stations: Stations | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    timeline: list[TickState] = field(default_factory=list, repr=False)
    events: list[Recovery] = field(default_factory=list)
    service: Service | None = None

    def run(
        self,
        scenario: Path | Sequence[Mapping[str, Any]] | None,
        loss: float = 0.0,
        ticks: int | None = None,
        track: Callable[
            [Iterable[TickState], int | None], Iterable[TickState]
        ] = lambda course, _: course,
    ) -> None:
        """`scenario` is a file, or the tables that it would hold."""
        faults = [Fault(0, "loss", level=loss)] if loss else []
        if isinstance(scenario, Path):
            faults += load_scenario(scenario, self.names, self.seed)
        elif scenario:
            faults += faults_of({"fault": [*scenario]}, Path("scenario"), self.names, self.seed)
        last = int(max((each.over_at for each in faults), default=0))
        limit, poll = ticks or last + 3 * self.settings.ttl, usual_poll_ticks(self.settings)
        ends_early = not (ticks or any(each.goes_on for each in faults))
        course = play(self._runner(faults), faults, limit, ends_early, poll)
        self.timeline = list(track(course, None if ends_early else limit))
        self.events, self.service = recoveries(faults, self.timeline, poll), service(self.timeline)

    def _runner(self, faults: list[Fault]) -> Runner:
        links, stations = self.links, self.stations
        if self.batched or not isinstance(links, Graph):
            BatchRunner.check(faults)
            contacts = AlongLinks(links) if isinstance(links, Graph) else links
            return BatchRunner(contacts, self.load, self.settings, self.seed)
        if len(links) > _MAX_ENGINE_NODES:
            raise UserError(f"separate engines go up to {_MAX_ENGINE_NODES} nodes; use --batched")
        for fault in faults:
            self._check(fault)
        needs_stations = any(fault.kind in (*STATION_KINDS, "twin") for fault in faults)
        if stations and not (needs_stations or any(stations.far_ends)):
            stations = None
        return EngineRunner(links, self.load, self.settings, self.seed, self.case, stations)

    def _check(self, fault: Fault) -> None:
        kind, stations = fault.kind, self.stations
        if kind in ("cascade", "trip") and self.case is None:
            raise UserError(f"a {kind} needs power lines to trip; simulate a case, such as ieee118")
        if kind in STATION_KINDS and not stations:
            raise UserError(f"{kind} needs power lines; simulate a case or a topology")
        if kind == "twin" and not (stations or traits_of(self.settings).carries_lines):
            raise UserError("a twin needs named stations; simulate a case or a topology")
        if kind == "trip" and stations:
            lines = [line.id for each in stations.lines for line in each]
            if fault.line not in lines:
                (near,) = difflib.get_close_matches(fault.line, lines, 1, cutoff=0)
                problem = f"no line in service is named {fault.line!r}; the nearest is {near!r}"
                raise UserError(f"{self.case}: {problem}")


def simulation_of(
    target: str,
    settings: dict[str, Any],
    seed: int,
    nodes: int | None = None,
    diameter: int | None = None,
    batched: bool | None = None,
) -> Simulation:
    """`target` is a case, a topology, `complete` or `geometric`."""
    if (nodes and target not in _GENERATED) or (diameter and target != "geometric"):
        raise UserError("--nodes is for complete and geometric, and --diameter for geometric only")
    if target in _GENERATED:
        batched = _is_batched(batched, nodes or 100, settings.get("estimator", "sums"))
        return _generated(target, nodes or 100, diameter or 10, batched, settings, seed)
    topology, notes = case_or_topology(target, settings)
    names, graph, mesh = topology.names, topology.graph, topology.mesh.settings()
    stations, case = meshes.stations_in(topology), None if is_topology(target) else target
    load = list(map(mesh.contribution, stations.lines))
    batched = _is_batched(batched, len(names), mesh.estimator)
    found = Simulation(names, load, graph.diameter, mesh, graph, batched, seed, case, stations)
    found.notes, found.warnings = notes, list(topology.warnings())
    return found


def _is_batched(asked: bool | None, size: int, estimator: str) -> bool:
    return size > ENGINE_UP_TO and estimator == "sums" if asked is None else asked


def _generated(
    kind: str, size: int, diameter: int, batched: bool, settings: dict[str, Any], seed: int
) -> Simulation:
    rng = np.random.default_rng(seed)
    diameter = 1 if kind == "complete" else diameter
    defaults = {"samples": _BATCHED_SAMPLES} if batched else {}
    mesh = mesh_config(defaults | settings, size, diameter, Path("--set"))
    # A geometric graph has about 3 (N / D)^2 links.
    if not batched and min(size**2 / 2, 3 * (size / diameter) ** 2) > _MAX_ENGINE_LINKS:
        raise UserError("this graph has too many links for separate engines; use --batched")
    links: Graph | PartnerChoice
    if kind == "complete":
        links = Everyone(size) if batched else meshes.complete(size)
    else:
        from launcher.sim.geometric import geometric

        placed = geometric(size, diameter, rng)
        links = placed if batched else placed.graph()
    load = [meshes.random_contribution(rng) for _ in range(size)]
    names = [f"n{i}" for i in range(1, size + 1)]
    return Simulation(names, load, diameter, mesh.settings(), links, batched, seed)
