"""What real daemons cost, beside Serf's agents, which only keep a list of members."""

import shutil
import socket
import statistics
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

from launcher.bench.base import SAMPLES, VARIANTS, Figures, Plan, Results, distribution
from launcher.bench.processes import cpu_percent_over, memory_of, running, started, wait_until
from launcher.central import case_or_topology
from launcher.console import terminal
from launcher.fleet.topology import build_topology
from launcher.local.folder import claimed, page_addresses
from launcher.sim.meshes import from_case
from node.network.keys import format_key, new_key
from node.system.text import MIB
from protocol.settings import TRAITS

# Several cycles of letting TTLs run down and refreshing them.
_QUIET_SECONDS = 120
_SOAK_TICKS = 100_000
_SOAK_MESH = {"tick": 0.005, "round": 4.5}  # 900 ticks a round, as in production
# Time for the gossip about everyone's joining to die down.
_CALMING_SECONDS = 60
_SERF_SECONDS = 60
_EVENTS = 20


def _quiet_cost(plan: Plan, estimator: str, samples: int) -> Figures:
    mesh: dict[str, Any] = {"estimator": estimator, "samples": samples}
    topology, _ = case_or_topology(plan.grid, mesh | ({"tick": 0.05} if plan.quick else {}))
    with started(topology) as daemons:
        wait_until(daemons.have_settled, 600, "the mesh to settle", pause=3 * topology.mesh.tick)
        ticks, sent = daemons.total("ticks"), daemons.bytes_sent().sum()
        cpu = cpu_percent_over(daemons.processes, 5 if plan.quick else _QUIET_SECONDS)
        ticks, sent = daemons.total("ticks") - ticks, daemons.bytes_sent().sum() - sent
        return {
            "CPU %": statistics.mean(cpu),
            "busiest node's": max(cpu),
            **memory_of(daemons.processes),
            "quiet B/tick": float(sent / ticks),
        }


def quiet(plan: Plan) -> Results:
    variants = list((VARIANTS | {"tally": ("tally", SAMPLES)}).items())[-2 if plan.quick else 0 :]
    return {name: _quiet_cost(plan, *variant) for name, variant in variants}


def extras(plan: Plan) -> Results:
    """One tally daemon for each extra that is installed. Its device accepts, and says nothing."""
    results: Results = {}
    with socket.create_server(("127.0.0.1", 0)) as device:
        for name, (module, keys) in _extras(device.getsockname()[1]).items():
            if find_spec(module):
                mesh = {"estimator": "tally", "tick": 0.05 if plan.quick else 1}
                data = {"mesh": mesh, "node": [{"name": "a", **keys}]}
                with started(build_topology(data, Path(name))) as daemon:
                    wait_until(lambda: daemon.total("ticks") >= 10, 60, "ten ticks")
                    results[name] = _memory(daemon.processes[0])
    return results


def _memory(process: psutil.Process) -> Figures:
    found = process.memory_info()
    return memory_of([process], "{} MiB") | {"not from files": (found.rss - found.shared) / MIB}


def _extras(port: int) -> dict[str, tuple[str, dict[str, Any]]]:
    def source(kind: str, **point: Any) -> dict[str, Any]:
        points = [{"id": "a", "limit_mw": 1, **point}]
        return {"source": {"kind": kind, "host": "127.0.0.1", "port": port, "points": points}}

    listen = {"listen": page_addresses(1)[0]}
    register = {"table": "input", "address": 0, "address_base": 0, "type": "int16"}
    return {
        "none": ("node", {}),
        "modbus": ("pymodbus", source("modbus", **register)),
        "mqtt": ("paho", source("mqtt", topic="a")),
        "dnp3": ("dnp3", source("dnp3", outstation_address=1, index=0)),
        "iec104 source": ("hat", source("iec104", common_address=1, ioa=1)),
        "iec61850": ("hat", source("iec61850", reference="A/MMXU1.TotW")),
        "iec104 outstation": ("hat", {"iec104": listen}),
        "http": ("aiohttp", {"http": listen}),
    }


def soak(plan: Plan) -> Results:
    """A pair of daemons for each estimator, at a tick that fits a day into nine minutes."""
    ticks = 300 if plan.quick else _SOAK_TICKS
    lines = [{"id": line, "flow_mw": 50, "limit_mw": 100} for line in "ab"]
    nodes = [{"name": "a", "neighbours": ["b"], "lines": lines}, {"name": "b", "lines": lines}]
    results: Results = {kind: {} for kind in TRAITS}
    with ExitStack() as cleanup:
        pairs = {}
        for kind in results:
            data = {"mesh": _SOAK_MESH | {"estimator": kind}, "node": nodes}
            pairs[kind] = cleanup.enter_context(started(build_topology(data, Path(kind))))
        for reached in (ticks // 10, ticks // 2, ticks):
            for kind, pair in pairs.items():
                wait_until(lambda: pair.total("ticks") >= 2 * reached, 3600, "the ticks")  # noqa: B023
                results[kind] |= memory_of(pair.processes, f"{{}} MiB at tick {reached}")
    return results


def _loopback_bytes() -> int:
    """Serf has no counters to ask for, so other traffic on loopback would be counted too."""
    interfaces = psutil.net_io_counters(pernic=True)
    return int((interfaces.get("lo") or interfaces["lo0"]).bytes_sent)


def _event_seconds(serf: str, rpc: str, logs: Sequence[Path], name: str) -> float:
    """From the first agent's word of a user event to the last's, by the times of their logs."""
    command = [serf, "event", f"-rpc-addr={rpc}", "-coalesce=false", name]
    subprocess.run(command, check=True, capture_output=True)
    time.sleep(2)  # looking would slow the agents down
    wait_until(lambda: all(name in log.read_text() for log in logs), 120, "the event")
    times = [log.stat().st_mtime for log in logs]
    return max(times) - min(times)


def serf_agents(plan: Plan) -> Results:
    if not (serf := shutil.which("serf")):
        terminal.note("serf is not installed, so that baseline is left out")
        return {}
    size = 3 if plan.quick else len(from_case(plan.grid).graph)
    seconds = 1 if plan.quick else _SERF_SECONDS
    with claimed(None) as folder, ExitStack() as cleanup:
        logs, agents = [folder / f"{i}.log" for i in range(size)], []
        addresses, key = page_addresses(2 * size), format_key(new_key())
        rpcs, binds = addresses[:size], addresses[size:]
        for i, log in enumerate(logs):
            command = [serf, "agent", f"-node=n{i}", f"-encrypt={key}", f"-rpc-addr={rpcs[i]}"]
            command += [f"-bind={binds[i]}", *[f"-join={binds[0]}"] * bool(i)]
            agents.append(cleanup.enter_context(running(command, log)))
            wait_until(lambda: "EventMemberJoin" in log.read_text(), 60, "serf", 0.02)  # noqa: B023

        def all_logged(event: str, others: int = 0) -> bool:
            return all(event in log.read_text() for log in logs[: size - others])

        wait_until(lambda: all_logged(f"EventMemberJoin: n{size - 1} "), 300, "serf to gather")
        time.sleep(0 if plan.quick else _CALMING_SECONDS)
        before = _loopback_bytes()
        cpu = cpu_percent_over(agents, seconds)
        sent = (_loopback_bytes() - before) / seconds / size
        memory = memory_of(agents)
        events = [
            _event_seconds(serf, rpcs[n * 7 % size], logs, f"trip-{n}-end")
            for n in range(1 if plan.quick else _EVENTS)
        ]
        agents[-1].kill()
        killed_at = time.monotonic()
        wait_until(lambda: all_logged(f"EventMemberFailed: n{size - 1} ", 1), 300, "the failure")
        noticed = time.monotonic() - killed_at
    return {
        f"{size} Serf agents": {
            "CPU %": statistics.mean(cpu),
            **memory,
            "quiet B/s": sent,
            **distribution("a user event, median s", events, "95th percentile"),
            "s to drop a crash": noticed,
        }
    }
