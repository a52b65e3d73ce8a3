"""Work on other machines, through a Dask scheduler."""

import logging
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

from node.errors import UserError, needs_extra

_PATIENCE_SECONDS = 30


class Workers(NamedTuple):
    threads: int
    begin: Callable[[Any], Callable[[], Any]]  # takes a task; what it returns waits for the outcome


@contextmanager
def on_a_cluster(work: Callable[[Any], Any], scheduler: str) -> Iterator[Workers]:
    with needs_extra("--scheduler"):
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError

    def failure(problem: str) -> UserError:
        return UserError(f"--scheduler {scheduler}: {problem}")

    def begin(task: Any) -> Callable[[], Any]:
        future = client.submit(_call, kept, task, pure=False)

        def outcome() -> Any:
            while True:
                try:
                    return future.result(_PATIENCE_SECONDS)
                except TimeoutError:
                    if not client.nthreads():
                        raise failure("all its workers have gone") from None

        return outcome

    if not re.fullmatch(r"((tcp|tls)://)?[^/\s]+:\d{1,5}", scheduler):
        raise failure("give an address such as tcp://HOST:8786")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(scheduler, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise failure(f"{error}; is it running?") from None
    with client:
        try:
            client.wait_for_workers(1, _PATIENCE_SECONDS)
        except TimeoutError:
            raise failure("it has no worker; start some with `dask worker`") from None
        own = version("gridfly")
        try:
            releases = set(client.run(version, "gridfly").values())
        except PackageNotFoundError:
            releases = {"none"}
        if others := releases - {own}:
            raise failure(f"a worker has gridfly {min(others)}; install {own} on each")
        try:
            # As a task, so that a worker which joins or restarts gets it too.
            kept = client.submit(pickle.loads, pickle.dumps(work))
            yield Workers(sum(client.nthreads().values()), begin)
        except KilledWorker:
            raise failure("its workers keep dying; have they enough memory?") from None
        except FutureCancelledError:
            raise failure("the connection is lost") from None


def _call(work: Callable[[Any], Any], task: Any) -> Any:
    return work(task)
