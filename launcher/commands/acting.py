"""What the commands for an operator's acts share."""

import asyncio
import getpass
import json
import os
import re
from datetime import datetime, time, timedelta
from pathlib import Path

import click

from launcher.console import terminal
from launcher.local.client import ask_since
from launcher.local.report import event_in_words
from node.errors import UserError

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_ANSWER_SECONDS = 10


def seconds_to(text: str, is_ahead: bool) -> float:
    """How far a time is from now, in that direction. With no offset, it is by local time."""
    if span := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(s|min|m|h|d)", text):
        return float(span[1]) * _UNITS[span[2]]
    now, sign = datetime.now(), 1 if is_ahead else -1
    try:
        if re.fullmatch(r"\d?\d:\d\d", text):
            moment = datetime.combine(now.date(), time.fromisoformat(text.zfill(5)))
            moment += timedelta(days=sign * ((moment > now) != is_ahead))
        else:
            moment = datetime.fromisoformat(text)
        return sign * (moment.timestamp() - now.timestamp())
    except (ValueError, OverflowError):
        raise click.BadParameter(
            f"{text!r} is not like 90m, 8h, 18:00 or 2027-01-15T18:00"
        ) from None


def _ahead(ctx: click.Context, param: click.Parameter, text: str | None) -> float | None:
    return None if text is None else seconds_to(text, is_ahead=True)


by = click.option("--by", metavar="NAME", help="Who acts.  [default: your login name]")
until = click.option(
    "--until", "seconds", callback=_ahead, metavar="TIME",
    help="When it ends by itself: 90m, 8h, 18:00, or a date and time.",
)  # fmt: skip
reason = click.option("--reason", "note", default="", help="Why. Every gateway shows it.")
end = click.option("--end", is_flag=True, help="End it now.")


def timed(seconds: float | None, end: bool) -> dict[str, float]:
    if end == (seconds is not None):
        raise UserError("give either --until with --reason, or --end")
    return {} if seconds is None else {"seconds": seconds}


def act(socket: Path, by: str | None, **request: object) -> None:
    given = {key: value for key, value in request.items() if value is not None}
    line = "act " + json.dumps({"by": _login_name() if by is None else by, **given})
    answer = asyncio.run(ask_since("0.6", "acts", socket, line, _ANSWER_SECONDS))
    terminal.warnings(answer["warnings"])
    for event in answer["events"]:
        terminal.say(event_in_words(event))


def _login_name() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        raise UserError("give your name with --by") from None
