"""What a local mesh is doing, as seen through its status sockets and nothing else."""

import asyncio
import statistics
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from launcher.local.client import DOWN, StatusOrDown, running
from launcher.local.mesh import LocalMesh
from node.outputs.status_keys import Status
from protocol.link.pairing import flows_part
from protocol.metric import Contribution, Line, r_cf
from protocol.settings import traits_of

_POLL_SECONDS = 0.5
# Polling takes no more than this share of a core, whatever the size of the mesh.
_POLLING_SHARE = 0.1
_HISTORY_POINTS = 1200
# A poll goes on without a node after the first, and shows it as not answering after the second.
_WAIT_SECONDS, _OVERDUE_SECONDS = 1.0, 2.0


class Observer:
    def __init__(
        self,
        mesh: LocalMesh,
        launched_at: float,
        lines_at: Callable[[int], Sequence[Sequence[Line]]] | None = None,
    ) -> None:
        """`lines_at` gives every node's lines at a step, if the launcher itself plays them."""
        self._lines_at = lines_at
        self.statuses: list[StatusOrDown] = []
        self.history: deque[dict[str, Any]] = deque(maxlen=_HISTORY_POINTS)
        self.unanswered: list[str] = []  # their statuses are old
        self._asking: dict[str, tuple[float, asyncio.Task[list[StatusOrDown]]]] = {}
        self._latest: dict[str, StatusOrDown] = {}
        self._awaited = set(mesh.topology.names)  # that have yet to start
        self._mesh = mesh
        self._launched_at = launched_at

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._launched_at

    async def run(self, on_poll: Callable[[], None]) -> None:
        while True:
            before = time.process_time()
            await self._poll()
            up = [each for each in running(self.statuses) if each["name"] not in self.unanswered]
            point = {"t": round(self.elapsed, 2), "exact": self._exact(up), **_summary(up)}
            self.history.append(point)
            on_poll()
            await asyncio.sleep(max(_POLL_SECONDS, (time.process_time() - before) / _POLLING_SHARE))

    async def _poll(self) -> None:
        """One node that hangs must not freeze the picture of all others."""
        names, began = self._mesh.topology.names, time.monotonic()
        fresh = {
            x: asyncio.create_task(self._mesh.statuses([x])) for x in names if x not in self._asking
        }
        self._asking |= {name: (began, task) for name, task in fresh.items()}
        if fresh:
            await asyncio.wait(fresh.values(), timeout=_WAIT_SECONDS)
        for name in [name for name, (_, task) in self._asking.items() if task.done()]:
            (self._latest[name],) = self._asking.pop(name)[1].result()
        overdue = time.monotonic() - _OVERDUE_SECONDS
        self.unanswered = [name for name, (since, _) in self._asking.items() if since < overdue]
        self.statuses = [
            self._latest.get(x, {"name": x, "state": DOWN, "error": ""}) for x in names
        ]
        started = {each["name"] for each in running(self.statuses) if each["state"] != "starting"}
        self._awaited = {x for x in self._awaited - started if self._mesh.is_running(x)}

    def _exact(self, up: Sequence[Status]) -> float | None:
        """Over what the mesh should count. None while that is no state of the grid."""
        topology, counted = self._mesh.topology, {each["name"] for each in up}
        settings = topology.mesh.settings()
        down = [i for i, name in enumerate(topology.names) if name not in counted]
        is_stood_in = all(each.get("stood_in") == len(down) for each in up)
        # Until the tally has found them silent, it is open whether they will be stood in for.
        is_missed = all((each["missing"] or 0) >= len(down) for each in up)
        is_open = traits_of(settings).carries_lines and not (is_stood_in or is_missed)
        if self._awaited or self.unanswered or is_open or not up:
            return None
        if self._lines_at:
            played = enumerate(self._lines_at(latest_step(up)))
            return r_cf(settings.contribution(x) for i, x in played if is_stood_in or i not in down)
        silent = [topology.nodes[i] for i in down if is_stood_in]
        if any(node.source for node in silent) or not self._are_of_one_moment(up):
            return None
        return exact_value(up, [settings.contribution(x.line() for x in n.lines) for n in silent])

    def _are_of_one_moment(self, up: Sequence[Status]) -> bool:
        """After a trip, stations read at their own times, and a line's two ends differ."""
        ends = {
            (each["name"], x["id"]): Line("", x["flow_mw"], x["limit_mw"])
            for each in up
            for x in each["local"].get("lines", ())
        }
        pairs = (
            (ends.get((node.name, far.id)), ends.get((far.node, far.their_id or far.id)))
            for node in self._mesh.topology.nodes
            for far in node.far_ends
        )
        return not any(own and far and flows_part(own, far) for own, far in pairs)


def exact_value(running: Sequence[Status], others: Sequence[Contribution] = ()) -> float | None:
    """The central R_CF of the readings that the running nodes have given the mesh."""
    if any(each["state"] == "starting" for each in running):
        return None
    readings = [(each["local"]["p_mw"], each["local"]["r_n"]) for each in running]
    given = [Contribution(p_mw, r_n or 0) for p_mw, r_n in readings if p_mw is not None]
    return r_cf([*given, *others])


def latest_step(statuses: Sequence[StatusOrDown]) -> int:
    return max(map(_step_of, running(statuses)), default=0)


def _step_of(status: Status) -> int:
    """Nodes that have no `step` take their round for it."""
    return status.get("step", status["round"])


def _summary(running: Sequence[Status]) -> dict[str, Any]:
    def commonest(key: str) -> Any:
        published = [value for each in running if (value := each.get(key)) is not None]
        return statistics.mode(published) if published else None

    # On one machine the nodes share a clock, which takes the time of asking out of the phases.
    began = [
        each["clock_s"] - (_step_of(each) + each["phase"]) * each["round_s"] for each in running
    ]
    return {
        "r_cf": commonest("r_cf"),
        "stress": commonest("stress"),
        "phase_spread_s": max(began) - min(began) if began else None,
    }
