"""Spreading independent runs over the cores."""

import gc
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from multiprocessing.pool import AsyncResult
from typing import Any, TypeVar

from launcher.console import terminal

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Label = TypeVar("Label")
# Simulations make few cycles, and looking for them took a seventh of their time.
_ALLOCATIONS_PER_COLLECTION = 100_000
_TASKS_AHEAD = 8  # for each process
_kept_work: list[Callable[[Any], Any]] = []  # in a worker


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


def streamed_outcomes(
    work: Callable[[Task], Outcome], tasks: Iterable[tuple[Label, Task, Outcome | None]], jobs: int
) -> Iterator[tuple[Label, Outcome]]:
    """For more tasks than the memory holds. One may come with its outcome, and each has a label.

    `work` goes to each process only once.
    """
    if jobs <= 1:
        yield from ((label, known or work(task)) for label, task, known in tasks)
        return
    waiting: deque[tuple[Label, Outcome | AsyncResult[Outcome]]] = deque()

    def oldest() -> tuple[Label, Outcome]:
        label, outcome = waiting.popleft()
        return label, outcome.get() if isinstance(outcome, AsyncResult) else outcome

    with multiprocessing.get_context("spawn").Pool(jobs, _keep_work, [work]) as pool:
        for label, task, known in tasks:
            waiting.append((label, known or pool.apply_async(_do_kept_work, [task])))
            if len(waiting) > _TASKS_AHEAD * jobs:
                yield oldest()
        while waiting:
            yield oldest()


def _keep_work(work: Callable[[Any], Any]) -> None:
    _prepare_worker()
    _kept_work.append(work)


def _do_kept_work(task: object) -> Any:
    return _kept_work[0](task)
