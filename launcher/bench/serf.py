"""Real Serf agents on loopback: what plain gossip membership costs. Serf computes no R_CF."""

import shutil
import statistics
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import psutil

from launcher.bench.base import Plan, Results, distribution
from launcher.bench.processes import cpu_percent_over, memory_of, running, wait_until
from launcher.console import terminal
from launcher.local.folder import claimed, page_addresses
from launcher.sim.meshes import from_case
from node.network.keys import format_key, new_key

# Time for the gossip about everyone's joining to die down.
_CALMING_SECONDS = 60
_QUIET_SECONDS = 60
_EVENTS = 20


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


def measure(plan: Plan) -> Results:
    if not (serf := shutil.which("serf")):
        terminal.note("serf is not installed, so that baseline is left out")
        return {}
    size = 3 if plan.quick else len(from_case(plan.grid).graph)
    seconds = 1 if plan.quick else _QUIET_SECONDS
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
