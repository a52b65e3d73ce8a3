"""`gridfly demo --cascade`: one line after another trips, while the mesh watches."""

import asyncio

from launcher.console import terminal
from launcher.local.observer import Observer, latest_step
from launcher.local.played_grid import PlayedGrid

_TRIPS = 10
_SECONDS_APART = 10
_LOOK_SECONDS = 0.5


async def play_cascade(grid: PlayedGrid, observer: Observer) -> None:
    while not any(status.get("healthy") for status in observer.statuses):
        await asyncio.sleep(_LOOK_SECONDS)
    for _ in range(_TRIPS):
        await asyncio.sleep(_SECONDS_APART)
        if (news := grid.trip_next(latest_step(observer.statuses))) is None:
            break
        terminal.say(f"{observer.elapsed:5.1f} s  {news}", "yellow")
    terminal.say(f"{observer.elapsed:5.1f} s  the cascade is over", "yellow")
