"""Spreading independent runs over the cores."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from launcher import terminal

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def each_outcome(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], jobs: int | None, description: str
) -> Iterator[Outcome]:
    """In the tasks' order, with progress. `jobs` of None uses every core."""
    jobs = min(jobs or multiprocessing.cpu_count(), len(tasks))
    if jobs <= 1:
        yield from terminal.tracked(map(work, tasks), len(tasks), description)
        return
    context = multiprocessing.get_context("spawn")
    with context.Pool(jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from terminal.tracked(pool.imap(work, tasks), len(tasks), description)
