"""What real daemons cost: CPU, memory and bytes."""

import socket
import statistics
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

from launcher.bench.base import SAMPLES, VARIANTS, Figures, Plan, Results
from launcher.bench.processes import cpu_percent_over, memory_of, started, wait_until
from launcher.central import case_or_topology
from launcher.fleet.topology import build_topology
from launcher.local.folder import page_addresses
from node.system.text import MIB
from protocol.settings import TRAITS

# Several cycles of letting TTLs run down and refreshing them.
_QUIET_SECONDS = 120
_SOAK_TICKS = 100_000
_SOAK_MESH = {"tick": 0.005, "round": 4.5}  # 900 ticks a round, as in production


def _quiet_cost(plan: Plan, estimator: str, samples: int) -> Figures:
    mesh: dict[str, Any] = {"estimator": estimator, "samples": samples}
    topology, _ = case_or_topology(plan.grid, mesh | ({"tick": 0.05} if plan.quick else {}))
    with started(topology) as daemons:
        wait_until(daemons.have_settled, 600, "the mesh to settle", pause=3 * topology.mesh.tick)
        ticks, sent = daemons.total("ticks"), daemons.bytes_sent().sum()
        cpu = cpu_percent_over(daemons.processes, 1 if plan.quick else _QUIET_SECONDS)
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
