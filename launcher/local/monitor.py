"""Following a running local mesh in the terminal."""

import asyncio
import time
from collections.abc import Callable, Sequence

from rich.console import Group
from rich.live import Live
from rich.text import Text

from launcher import terminal
from launcher.local.client import DOWN
from launcher.local.mesh import LocalMesh
from launcher.local.report import agreed_status, state_counts, value_of
from node.outputs.status_socket import Status

_POLL_SECONDS = 0.5
# Polling takes no more than this share of the time, whatever the size of the mesh.
_POLLING_SHARE = 0.1
_MARKS = {
    "starting": ("·", "bright_black"),
    "converging": ("○", "yellow"),
    "settled": ("●", "green"),
    "isolated": ("?", "magenta"),
    DOWN: ("×", "red"),
}


async def follow(
    mesh: LocalMesh,
    launched_at: float,
    exact_in_round: Callable[[int], float | None] = lambda _: None,
    on_poll: Callable[[list[Status]], None] = lambda _: None,
) -> None:
    """Prints each result that all nodes agree on and, on a terminal, their states as they go."""
    reported = None
    with Live(console=terminal.out, auto_refresh=False, transient=True) as live:
        while True:
            before = time.process_time()
            statuses = await mesh.statuses()
            on_poll(statuses)
            status = agreed_status(statuses)
            if status and (result := (status["result_round"], status["r_cf"])) != reported:
                reported = result
                running = sum(each["state"] != DOWN for each in statuses)
                terminal.say(
                    f"{time.monotonic() - launched_at:5.1f} s  round {status['result_round']}: "
                    f"{running}/{len(statuses)} settled, "
                    + _result(status, exact_in_round(status["result_round"]))
                )
            if terminal.out.is_terminal:
                live.update(_picture(statuses), refresh=True)
            await asyncio.sleep(max(_POLL_SECONDS, (time.process_time() - before) / _POLLING_SHARE))


def _result(status: Status, exact: float | None) -> str:
    text = f"R_CF {value_of(status)}"
    if exact and status["r_cf"] is not None:
        text += f", exact {exact:.6f}, error {status['r_cf'] / exact - 1:+z.2%}"
    return ", ".join([text, *["partial"] * status["partial"], *["ALARM"] * status["alarm"]])


def _picture(statuses: Sequence[Status]) -> Group:
    marks = Text.assemble(*(_MARKS[status["state"]] for status in statuses), overflow="fold")
    return Group(marks, Text(f"{state_counts(statuses)}    Ctrl-C stops"))
