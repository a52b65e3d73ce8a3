"""Running and metering the real processes that the benchmark starts."""

import ctypes
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

from node.errors import UserError

_SET_PARENT_DEATH_SIGNAL = 1


def _end_with_parent() -> None:
    """Even if that is killed."""
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


@contextmanager
def running(command: Sequence[str | Path], log: Path) -> Iterator[psutil.Popen]:
    with log.open("wb") as output:
        process = psutil.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            preexec_fn=_end_with_parent,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
        try:
            process.wait(20)
        except psutil.TimeoutExpired:
            process.kill()
            process.wait()


def wait_until(
    condition: Callable[[], object], seconds: float, what: str, pause: float = 0.5
) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise UserError(f"gave up waiting for {what} after {seconds:g} s; is the machine busy?")
        time.sleep(pause)


def cpu_percent_over(processes: Sequence[psutil.Process], seconds: float) -> list[float]:
    """Of one core, for each process."""
    before = [sum(each.cpu_times()[:2]) for each in processes]
    time.sleep(seconds)
    after = [sum(each.cpu_times()[:2]) for each in processes]
    return [100 * (b - a) / seconds for a, b in zip(before, after, strict=True)]
