"""How soon real daemons that run the tally all show a pushed change, and a kill -9."""

import asyncio
import json
import os
import random
import signal
import statistics
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w

from launcher.bench.base import Plan, Results
from launcher.bench.processes import running, wait_until
from launcher.bench.simulated import removable_node
from launcher.central import case_as_topology
from launcher.local.client import answers, ask, poll
from launcher.local.folder import claimed
from launcher.sim.meshes import Mesh, from_case
from node.errors import UserError
from node.outputs.status_socket import Status
from node.system import clock

_PUSHES, _KILLS = 8, 4
_PATIENCE_SECONDS = 60


async def _seconds_until_all_show(
    folder: Path,
    names: list[str],
    act: Callable[[], Awaitable[object]],
    shows: Callable[[Status], bool],
) -> float:
    """By when each result came, which the nodes tell. Asking often would slow them down."""

    async def first_shown(name: str) -> float:
        async with aclosing(answers(folder / f"{name}.sock", "watch", _PATIENCE_SECONDS)) as stream:
            async for status in stream:
                if shows(status):
                    break
        return float(status["clock_s"] - status["age_s"])

    async with asyncio.timeout(_PATIENCE_SECONDS):
        watching = asyncio.gather(*map(first_shown, names))
        await asyncio.sleep(1 + random.random())  # to any point between two waves
        began = clock.now()
        await act()
        return max(await watching) - began


def _measure(grid: str, pushes: int, kills: int) -> dict[str, float | None]:
    data, _ = case_as_topology(grid, {"estimator": "tally"})
    names = [node["name"] for node in data["node"]]
    for node in data["node"]:
        del node["far_ends"]  # so that a crash shows as a missing node
    data["node"][0] |= {"lines": [], "source": {"kind": "push", "max_age": 3600}}
    with claimed(None) as place:
        (place / "mesh.toml").write_text(tomli_w.dumps(data))
        folder, log = place / "mesh", place / "up.log"
        command = [
            sys.executable,
            "-P",
            "-m",
            "launcher",
            "up",
            f"{place}/mesh.toml",
            f"--dir={folder}",
        ]
        with running(command, log):
            wait_until(lambda: "nodes are up" in log.read_text(), 300, "the nodes to start")
            return asyncio.run(_push_and_kill(from_case(grid), folder, names, pushes, kills))


async def _push_and_kill(
    mesh: Mesh, folder: Path, names: list[str], pushes: int, kills: int
) -> dict[str, float | None]:
    async def push(flow_mw: float) -> None:
        line = {"line": "a", "flow_mw": flow_mw, "limit_mw": 1000}
        await ask(folder / f"{names[0]}.sock", f"push {json.dumps([line])}")

    async def kill(name: str) -> None:
        os.kill(int((folder / f"{name}.pid").read_text()), signal.SIGKILL)

    await push(0)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not all(each.get("healthy") for each in await poll(folder, names, 30)):
        if time.monotonic() > deadline:
            raise UserError("the mesh has not become healthy; is the machine busy?")
        await asyncio.sleep(1)
    base_mw = (await ask(folder / f"{names[0]}.sock"))["total_mw"]
    pushed = [
        await _seconds_until_all_show(
            folder,
            names,
            partial(push, mw),
            lambda s: abs(s["total_mw"] - base_mw - mw) < 0.1,  # noqa: B023
        )
        for mw in range(1, pushes + 1)
    ]
    rng, gone, killed = np.random.default_rng(0), set[int](), []
    for _ in range(kills):
        gone.add(victim := removable_node(mesh, gone, rng))
        alive = [name for index, name in enumerate(names) if index not in gone]
        killed.append(
            await _seconds_until_all_show(
                folder, alive, partial(kill, names[victim]), lambda s: s["missing"] == len(gone)
            )
        )
    return {
        "a push, median s": statistics.median(pushed),
        "slowest push": max(pushed),
        "kill -9, median s": statistics.median(killed),
        "slowest kill": max(killed),
    }


def measure(plan: Plan) -> Results:
    if plan.quick:
        return {plan.grid: _measure(plan.grid, 1, 1)}
    return {grid: _measure(grid, _PUSHES, _KILLS) for grid in (plan.grid, "ieee300")}
