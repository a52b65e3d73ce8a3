import asyncio
import contextlib
import csv
import io
import math
import sys
import time
from collections.abc import AsyncIterator
from datetime import datetime
from pathlib import Path

import click

from launcher.commands import acting, options
from launcher.console import terminal
from launcher.local.client import ask_since
from launcher.local.report import event_in_words
from launcher.sheets.cells import for_a_program
from node.errors import UserError
from node.outputs.status_keys import EventStatus

_POLL_SECONDS, _ANSWER_SECONDS = 0.5, 10


def _as_instant(ctx: click.Context, param: click.Parameter, text: str | None) -> float:
    return -math.inf if text is None else time.time() - acting.seconds_to(text, is_ahead=False)


@click.command("events")
@click.argument("socket", type=options.PATH)
@click.option(
    "--since", callback=_as_instant, metavar="TIME", help="12h, 22:00, or a date and time."
)
@click.option("--follow", is_flag=True, help="Keep listing them as they come, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each.")
@click.option("--csv", "as_csv", is_flag=True, help="Print a row for each.")
def command(socket: Path, since: float, follow: bool, as_json: bool, as_csv: bool) -> None:
    """List the events that the node at SOCKET knows of, the oldest first."""
    if as_json and as_csv:
        raise UserError("give only one of --json and --csv")

    async def show() -> None:
        is_first = True
        async for events in _batches(socket, follow):
            wanted = [x for x in events if datetime.fromisoformat(x["time"]).timestamp() >= since]
            if as_csv:
                _print_rows(wanted, is_first)
            for each in () if as_csv else wanted:
                terminal.print_json(each, None) if as_json else terminal.say(event_in_words(each))
            is_first = False

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(show())


async def _batches(socket: Path, follow: bool) -> AsyncIterator[list[EventStatus]]:
    """Once it has begun, it waits for a daemon that restarts, and lists nothing twice."""
    cursor, shown, problem = "", set[str](), None
    while True:
        try:
            answer = await ask_since("0.6", "events", socket, f"events {cursor}", _ANSWER_SECONDS)
        except UserError as error:
            if not cursor:
                raise
            terminal.warnings([None if problem else str(error)])
            problem = error
        else:
            yield [each for each in answer["events"] if each["id"] not in shown]
            shown |= {each["id"] for each in answer["events"]}
            cursor, problem = answer["cursor"], None
        if not follow:
            return
        await asyncio.sleep(_POLL_SECONDS)


def _print_rows(events: list[EventStatus], with_headers: bool) -> None:
    headers, text = list(EventStatus.__annotations__), io.StringIO()
    rows = [[for_a_program(each.get(key)) for key in headers] for each in events]
    csv.writer(text, lineterminator="\n").writerows([*[headers] * with_headers, *rows])
    sys.stdout.buffer.write(text.getvalue().encode())  # UTF-8, whatever the locale
    sys.stdout.buffer.flush()
