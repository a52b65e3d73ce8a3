"""Mistakes that a user can mend."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager

_EXTRA_OF_MODULE = {
    "aiohttp": "http",
    "distributed": "dask",
    "dnp3": "dnp3",
    "hat": "iec104",
    "lightsim2grid": "ac",
    "matplotlib": "plots",
    "paho": "mqtt",
    "prometheus_client": "http",
    "psutil": "bench",
    "pyarrow": "parquet",
    "pymodbus": "modbus",
    "pypower": "grid",
    "pypowsybl": "formats",
    "pandapower": "pandapower",
    "python_calamine": "sheets",
    "xlrd": "sheets",
    "scipy": "grid",
}
# By the first of these words that OpenSSL's have in them.
_TLS_ADVICE = {
    "alert handshake failure": "the peer may want a certificate of ours, or share no cipher",
    "alert protocol version": "the peer has neither TLS 1.2 nor 1.3",
    "alert unknown ca": "the peer does not trust the authority of our certificate",
    "alert certificate required": "the peer wants a certificate of ours; set cert_file",
    "alert": "the peer has refused us",
    "bad record mac": "the peer may want a certificate of ours, or have refused it",
    "expired": "renew the peer's certificate or its authority's, or check this host's clock",
    "not yet valid": "check this host's clock",
    "mismatch": "the peer's certificate is for another name",
    "issuer": "the peer's certificate is not from an authority in ca_file",
    "self": "the peer's certificate is not from an authority in ca_file",
    "did not return a certificate": "ca_file demands a client certificate",
    "wrong version": "the peer does not use TLS on this port",
    "http request": "it must use https://",
    "unsupported protocol": "the peer has neither TLS 1.2 nor 1.3",
}


class UserError(Exception):
    """Shown as one message, with no traceback. It names the file, the field and the fix."""


@contextmanager
def needs_extra(purpose: str, its_extra: str | None = None) -> Iterator[None]:
    """Turn a failed import of an optional dependency into what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        extra = _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        extra = its_extra or extra
        raise UserError(
            f"{purpose} needs {error.name}, which is not installed. Install gridfly[{extra}]: "
            f"in gridfly's source folder, run pip install '.[{extra}]'"
        ) from None


def cause_of(error: BaseException) -> str:
    """Why a connection failed, in the same words on every event loop."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLError) and getattr(error, "reason", None):
        said = [error.reason.lower().replace("_", " "), getattr(error, "verify_message", "")]
        words = ": ".join(filter(None, said)).rstrip(".")
        advice = [text for sign, text in _TLS_ADVICE.items() if sign in words]
        return "; ".join([f"TLS: {words}", *advice[:1]])
    if type(error).__module__ == "builtins" and isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def printable(text: str) -> str:
    """Text that cannot start a new log line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
