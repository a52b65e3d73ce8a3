"""Mistakes that a user can mend."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_EXTRA_OF_MODULE = {
    "aiohttp": "http",
    "dnp3": "dnp3",
    "hat": "iec104",
    "lightsim2grid": "ac",
    "matplotlib": "plots",
    "paho": "mqtt",
    "prometheus_client": "http",
    "psutil": "bench",
    "pymodbus": "modbus",
    "pypower": "grid",
    "pypowsybl": "formats",
    "python_calamine": "sheets",
    "scipy": "grid",
}


class UserError(Exception):
    """Shown as one message, with no traceback. It names the file, the field and the fix."""


@contextmanager
def needs_extra(purpose: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        extra = _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        raise UserError(
            f"{purpose} needs {error.name}, which is not installed. Install gridfly[{extra}]: "
            f"in gridfly's source folder, run pip install '.[{extra}]'"
        ) from None


def cause_of(error: BaseException) -> str:
    """Why a connection failed, in the same words on every event loop."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if type(error).__module__ == "builtins" and isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def printable(text: str) -> str:
    """Text that cannot start a new log line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
