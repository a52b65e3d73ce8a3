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
from protocol.metric import Contribution, Line, r_cf

_POLL_SECONDS = 0.5
# Polling takes no more than this share of a core, whatever the size of the mesh.
_POLLING_SHARE = 0.1
_HISTORY_POINTS = 1200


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
        self._mesh = mesh
        self._launched_at = launched_at

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._launched_at

    async def run(self, on_poll: Callable[[], None]) -> None:
        while True:
            before = time.process_time()
            self.statuses = await self._mesh.statuses()
            up = running(self.statuses)
            summary = _summary(up)
            if any(each.get("stood_in") for each in up):
                summary["exact"] = self._exact_with_stand_ins(up)
            self.history.append({"t": round(self.elapsed, 2), **summary})
            on_poll()
            await asyncio.sleep(max(_POLL_SECONDS, (time.process_time() - before) / _POLLING_SHARE))

    def _exact_with_stand_ins(self, running: Sequence[Status]) -> float | None:
        """None if we cannot tell which stations those are, or what their lines carry."""
        topology = self._mesh.topology
        down = [i for i, each in enumerate(self.statuses) if each["state"] == DOWN]
        if any(each.get("stood_in") != len(down) for each in running):
            return None
        if self._lines_at:
            played = self._lines_at(latest_step(running))
            lines = [played[i] for i in down]
        elif any(topology.nodes[i].source for i in down):
            return None
        else:
            fixed = (topology.nodes[i].lines for i in down)
            lines = [[x.line() for x in each] for each in fixed]
        return exact_value(running, list(map(topology.mesh.settings().contribution, lines)))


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
        "exact": exact_value(running),
        "phase_spread_s": max(began) - min(began) if began else None,
    }
