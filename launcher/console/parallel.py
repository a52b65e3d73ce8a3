"""Spreading independent runs over the cores."""

import gc
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from launcher.console import terminal
from launcher.console.cluster import Workers, on_a_cluster
from node.errors import UserError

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
    work: Callable[[Task], Outcome],
    tasks: Iterable[tuple[Label, Task, Outcome | None]],
    jobs: int,
    scheduler: str | None = None,
) -> Iterator[tuple[Label, Outcome]]:
    """For more tasks than the memory holds. One may come with its outcome, and each has a label.

    `work` goes to each process only once. With a Dask `scheduler`, its workers do it.
    """
    if jobs <= 1 and not scheduler:
        yield from ((label, known or work(task)) for label, task, known in tasks)
        return
    waiting: deque[tuple[Label, Callable[[], Outcome]]] = deque()
    with on_a_cluster(work, scheduler) if scheduler else _in_processes(work, jobs) as workers:
        for label, task, known in tasks:
            waiting.append((label, partial(_itself, known) if known else workers.begin(task)))
            while len(waiting) > _TASKS_AHEAD * workers.threads:
                yield waiting[0][0], waiting.popleft()[1]()
        yield from ((label, outcome()) for label, outcome in waiting)


@contextmanager
def _in_processes(work: Callable[[Any], Any], jobs: int) -> Iterator[Workers]:
    others = multiprocessing.active_children()
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _keep_work, (work,))
    try:
        yield Workers(jobs, lambda task: pool.submit(_do_kept_work, task).result)
    except BrokenProcessPool:
        raise UserError("a worker was killed; if memory ran out, give fewer --jobs") from None
    finally:
        for each in {*multiprocessing.active_children()} - {*others}:  # one task may take minutes
            each.terminate()
        pool.shutdown(cancel_futures=True)


def _itself(outcome: Outcome) -> Outcome:
    return outcome


def end_with_parent() -> None:
    """In a child of multiprocessing, even if the parent is killed."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=wait, daemon=True).start()


def _keep_work(work: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent()
    _kept_work.append(work)


def _do_kept_work(task: object) -> Any:
    return _kept_work[0](task)
