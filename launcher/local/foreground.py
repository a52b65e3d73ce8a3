"""A local mesh in the foreground: its results in the terminal and, if wanted, in a browser."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack

from rich.console import Group
from rich.live import Live
from rich.text import Text

from launcher.console import terminal
from launcher.local.client import DOWN, StatusOrDown, running
from launcher.local.controls import Controls
from launcher.local.mesh import LocalMesh
from launcher.local.observer import Observer
from launcher.local.report import agreed_status, state_counts, value_of
from node.outputs.sentences import blackout_in_words
from node.outputs.status_keys import Status
from protocol.metric import Line

# A value that changes with every result is printed no more often than this.
_LINE_SECONDS = 3
_MARKS = {
    "starting": ("·", "bright_black"),
    "converging": ("○", "yellow"),
    "settled": ("●", "green"),
    "isolated": ("?", "magenta"),
    DOWN: ("×", "red"),
}


async def run_and_show(
    mesh: LocalMesh,
    launched_at: float,
    web_port: int | None,
    controls: Controls | None = None,
    play: Callable[[Observer], Awaitable[None]] | None = None,
    lines_at: Callable[[int], Sequence[Sequence[Line]]] | None = None,
) -> None:
    """`play` runs beside the mesh, and can see what its nodes show."""
    observer = Observer(mesh, launched_at, lines_at)
    reported: tuple[object, object] = None, None
    reported_at = -math.inf

    def show() -> None:
        nonlocal reported, reported_at
        if status := agreed_status(observer.statuses):
            news = [status.get(x) for x in ("result_round", "nodes", "alarm_causes", "stood_in")]
            may_repeat = observer.elapsed - reported_at > _LINE_SECONDS
            if news != reported[0] or (status["r_cf"] != reported[1] and may_repeat):
                reported, reported_at = (news, status["r_cf"]), observer.elapsed
                terminal.say(_result_line(observer, status))
        if terminal.out.is_terminal:
            live.update(_picture(observer.statuses), refresh=True)

    async with AsyncExitStack() as cleanup:
        if web_port is not None:
            from launcher.web.server import serving

            url = await cleanup.enter_async_context(serving(web_port, mesh, observer, controls))
            terminal.say(f"live view: {url}", "bold")
        await mesh.start()
        if controls:
            await cleanup.enter_async_context(controls.serving())
        live = cleanup.enter_context(Live(console=terminal.out, auto_refresh=False, transient=True))
        playing = [play(observer)] if play else []
        await asyncio.gather(mesh.wait_until_answering(), observer.run(show), *playing)


def _result_line(observer: Observer, status: Status) -> str:
    parts = [
        f"{observer.elapsed:5.1f} s  round {status['result_round']}: "
        f"{len(running(observer.statuses))}/{len(observer.statuses)} settled",
        f"R_CF {value_of(status)}",
    ]
    if (exact := observer.history[-1]["exact"]) and status["r_cf"] is not None:
        parts += [f"exact {exact:.6f}", f"error {status['r_cf'] / exact - 1:+z.2%}"]
    if stood_in := status.get("stood_in"):
        parts.append(f"{stood_in} stood in for")
    lost = [f"BLACKOUT: {blackout_in_words(event)}"] if (event := status.get("blackout")) else []
    return ", ".join(
        [*parts, *["partial"] * status["partial"], *["ALARM"] * status["alarm"], *lost]
    )


def _picture(statuses: Sequence[StatusOrDown]) -> Group:
    marks = Text.assemble(*(_MARKS[status["state"]] for status in statuses), overflow="fold")
    return Group(marks, Text(f"{state_counts(statuses)}    Ctrl-C stops"))
