"""The launcher's own life: its fork server, its signals and its end."""

import asyncio
import contextlib
import multiprocessing
import multiprocessing.forkserver
import multiprocessing.resource_tracker
import os
import resource
import signal
from collections.abc import Coroutine
from typing import Any

from launcher.local import child
from launcher.local.mesh import MAX_LOCAL_NODES

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Besides the daemon, what each node would otherwise import for itself as it starts.
_PRELOADED = [
    "launcher.cli", "numpy.random", "pkgutil", "runpy", "encodings.idna", "node.outputs.http",
    "node.sources.series.source", "protocol.gossip.gossip",
    child.__name__,
]  # fmt: skip


def run_until_stopped(work: Coroutine[Any, Any, None], duration: float | None = None) -> None:
    """Runs until the work is done, the duration is over, or a signal asks us to stop."""
    _start_fork_server()

    async def supervise() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for each in _STOP_SIGNALS:
            if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
                loop.add_signal_handler(each, stop)
        if duration is not None:
            loop.call_later(duration, stop)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    try:
        asyncio.run(supervise())
    finally:
        _stop_helpers()


def _stop_helpers() -> None:
    """multiprocessing's own two processes would outlive us by a moment; it has no public stop."""
    with contextlib.suppress(AttributeError, OSError):
        vars(multiprocessing.forkserver)["_forkserver"]._stop()
        vars(multiprocessing.resource_tracker)["_resource_tracker"]._stop()


def _start_fork_server() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 4 * MAX_LOCAL_NODES + 256
    if 0 <= soft < wanted:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )
    os.environ["PYTHONSAFEPATH"] = "1"  # a node.py in the user's folder is not ours
    multiprocessing.set_forkserver_preload(_PRELOADED)
    # The nodes inherit this, so that Ctrl-C reaches only the launcher, which stops them in order.
    handlers = {
        each: signal.signal(each, signal.SIG_IGN) for each in (signal.SIGINT, signal.SIGHUP)
    }
    try:
        multiprocessing.forkserver.ensure_running()
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
