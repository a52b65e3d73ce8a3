"""Spreading independent runs over the cores."""

import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from launcher.console import terminal

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
# Simulations make few cycles, and looking for them took a seventh of their time.
_ALLOCATIONS_PER_COLLECTION = 100_000


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)


def each_outcome(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], jobs: int | None, description: str
) -> Iterator[Outcome]:
    """In the tasks' order, with progress. `jobs` of None uses every core."""
    jobs = min(jobs or multiprocessing.cpu_count(), len(tasks))
    if jobs <= 1:
        yield from terminal.tracked(map(work, tasks), len(tasks), description)
        return
    context = multiprocessing.get_context("spawn")
    with context.Pool(jobs, _prepare_worker) as pool:
        yield from terminal.tracked(pool.imap(work, tasks), len(tasks), description)
