"""`gridfly demo --cascade`: one line after another trips, while the mesh watches.

Once a lookout warns of an outage, that line is the next, and the relays do the rest.
"""

import asyncio
from collections.abc import Callable

from launcher.console import terminal
from launcher.local.client import running
from launcher.local.observer import Observer, latest_step
from launcher.local.played_grid import PlayedGrid
from launcher.lookahead.margin import BLACKOUT
from node.outputs.sentences import outage_in_words
from protocol.survey.verdict import Contingency

_TRIPS = 10
_SECONDS_APART = 10
_RELAY_SECONDS = 3
_LOOK_SECONDS = 0.5


async def play_cascade(grid: PlayedGrid, observer: Observer, has_lookout: bool = False) -> None:
    def say(news: str, style: str = "yellow") -> None:
        terminal.say(f"{observer.elapsed:5.1f} s  {news}", style)

    needed = "lookouts" if has_lookout else "healthy"
    while not any(each["healthy"] and each.get(needed) for each in running(observer.statuses)):
        await asyncio.sleep(_LOOK_SECONDS)
    for _ in range(_TRIPS):
        if threat := await _threat_within(_SECONDS_APART, observer):
            say(f"the lookout warns: {outage_in_words(threat)}", "bold")
            await asyncio.sleep(_SECONDS_APART)
            await _collapse(grid, observer, (_threat(observer) or threat)["line"], say)
            break
        if (news := grid.trip_next(latest_step(observer.statuses))) is None:
            break
        say(news)
    say("the cascade is over")


async def _threat_within(seconds: float, observer: Observer) -> Contingency | None:
    end = observer.elapsed + seconds
    while not (threat := _threat(observer)) and observer.elapsed < end:
        await asyncio.sleep(_LOOK_SECONDS)
    return threat


def _threat(observer: Observer) -> Contingency | None:
    """Not a collapse of the voltage, which the played grid does not have."""
    for ahead in filter(None, (each["lookahead"] for each in running(observer.statuses))):
        fatal_mw = BLACKOUT * (ahead["demand_mw"] or 0)
        return next(
            (x for x in ahead["outages"] if x["lost_mw"] > fatal_mw and not x["collapse"]), None
        )
    return None


async def _collapse(
    grid: PlayedGrid, observer: Observer, line: str, say: Callable[[str], None]
) -> None:
    grid.switch(line, closed=False)
    say(f"nobody acts, and line {line} trips")
    await asyncio.sleep(_RELAY_SECONDS)
    while lines := grid.trip_overloaded(latest_step(observer.statuses)):
        say(f"overloads trip {', '.join(lines)}")
        await asyncio.sleep(_RELAY_SECONDS)
