"""Real daemons: how soon a trip is named, and what a storm of events costs."""

import asyncio
import random
import statistics
import time
from pathlib import Path

from launcher.bench.base import Figures, Plan, Results
from launcher.bench.processes import Daemons, first_to_show, memory_of, started, wait_until
from launcher.bench.reaction import Scada, trip_times, with_files
from launcher.local import client
from launcher.local.folder import claimed
from node.outputs.status_keys import Status
from node.system import clock
from protocol.journal.entries import Kind

_RESTING_SECONDS, _TRIPS, _CHANGES = 30, 5, 6


def measure(plan: Plan) -> Results:
    """In the first storm, every limit changes six times. In the second, every line does."""
    results = _measured(plan, None)
    return results | (_measured(plan, plan.against) if plan.against else {})


def _measured(plan: Plan, release: Path | None) -> Results:
    with claimed(None) as folder:
        scada = Scada(plan.grid, folder)
        scada.prepare()
        scada.publish()
        with started(with_files(plan.grid, scada, {"estimator": "tally"}), release) as daemons:
            wait_until(daemons.have_settled, 600, "the mesh to settle", pause=2)
            time.sleep(0 if plan.quick else 10)
            if release:
                return {release.name: _at_rest(daemons, plan)}
            results = {"calm": _at_rest(daemons, plan) | _trips(daemons, scada, plan)}
            for name, key in (("a storm", "limit_factor"), ("another", "flow_factor")):
                for change in range(1, _CHANGES + 1):
                    setattr(scada, key, 1 - change % 2 * (0.1 if key == "limit_factor" else 1))
                    scada.prepare()
                    scada.publish()
                    time.sleep(2)
                during = _trips(daemons, scada, plan)
                wait_until(lambda: _have_the_same(daemons), 600, "the events to spread", pause=5)
                results[name] = _at_rest(daemons, plan) | during
            return results


def _count(socket: Path) -> int:
    return len(asyncio.run(client.ask(socket, "events", 30))["events"])


def _have_the_same(daemons: Daemons) -> bool:
    """And have stopped telling each other."""
    return (
        len({_count(each) for each in daemons.sockets[:: len(daemons.sockets) // 8]}) == 1
        and _rate(daemons, 3) < 1000
    )


def _rate(daemons: Daemons, seconds: float) -> float:
    before, began = daemons.bytes_sent(), time.monotonic()
    time.sleep(seconds)
    return float((daemons.bytes_sent() - before).mean() / (time.monotonic() - began))


def _at_rest(daemons: Daemons, plan: Plan) -> Figures:
    figures: Figures = {"B/s at rest": _rate(daemons, 1 if plan.quick else _RESTING_SECONDS)}
    figures |= memory_of(daemons.processes)
    has_events = "recent_events" in daemons.statuses()[0]
    return figures | ({"events": _count(daemons.sockets[0])} if has_events else {})


def _trips(daemons: Daemons, scada: Scada, plan: Plan) -> Figures:
    trips = 1 if plan.quick else _TRIPS
    published = trip_times(daemons, scada, trips, rest=1)
    named = [_seconds_to_name(daemons, scada) for _ in range(trips)]
    return {
        "a trip's R_CF, median s": statistics.median(published),
        "its name, median s": statistics.median(named),
        "slowest": max(named),
    }


def _seconds_to_name(daemons: Daemons, scada: Scada) -> float:
    """Of a line that carries enough to be missed."""

    def carrying() -> set[str]:
        return {x.id for lines in scada.stations() for x in lines if abs(x.flow_mw) > 1}

    before = carrying()
    while not (tripped := before - carrying()):
        scada.world.open_only(random.random())
    scada.prepare()

    def shows(status: Status) -> bool:
        opened = (x for x in status["recent_events"] if x["kind"] == Kind.LINE_OPENED)
        return any(x["subject"] in tripped and x["time"] > since for x in opened)

    since = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime())
    began, _ = asyncio.run(first_to_show(daemons.sockets, shows, scada.publish, 2))
    return clock.now() - began
