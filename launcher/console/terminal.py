"""Printing for people and for scripts. Users' text is never taken as markup."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from node.errors import printable

T = TypeVar("T")
_PROGRESS_LINE_SECONDS = 10

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)
if not out.is_terminal:
    out.width = 200  # a pipe has no edge at which a table should be squeezed


def say(message: str, style: str | None = None) -> None:
    out.print(printable(message), style=style, soft_wrap=True)


def note(message: str) -> None:
    err.print(f"note: {printable(message)}", soft_wrap=True)


def notes(messages: Iterable[str]) -> None:
    for message in messages:
        note(message)


def warn(message: str) -> None:
    err.print(f"warning: {printable(message)}", style="yellow", soft_wrap=True)


def warnings(messages: Iterable[str | None]) -> None:
    for message in filter(None, messages):
        warn(message)


def print_json(data: Any, indent: int | None = 2) -> None:
    click.echo(json.dumps(data, indent=indent, allow_nan=False))


def number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def listed(words: Sequence[str], most: int = 30) -> str:
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Table:
    """The first `text_columns` are set flush left, the figures after them flush right."""
    built = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        built.add_column(
            header, justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in rows:
        built.add_row(*(Text(printable(cell)) for cell in row))
    return built


def tracked(items: Iterable[T], total: int | None, description: str) -> Iterator[T]:
    """Yields the items, with a bar on a terminal and a line now and then elsewhere."""
    if err.is_terminal:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
        with Progress(*columns, TimeElapsedColumn(), console=err, transient=True) as bar:
            yield from bar.track(items, total, description=description)
        return
    shown_at = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - shown_at > _PROGRESS_LINE_SECONDS:
            shown_at = time.monotonic()
            err.print(f"{description}: {done}" + (f" of {total}" if total else ""))
