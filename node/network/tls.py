"""TLS contexts from a config's files."""

import contextlib
import re
import socket
import ssl
import time
import warnings
from datetime import datetime
from pathlib import Path
from typing import Protocol
from weakref import WeakSet

from node.errors import UserError
from node.system.text import MIB, read_bytes

# A peer that never answers our goodbye is not waited for.
SHUTDOWN_SECONDS = 1.0
_MAX_FILE_BYTES = 4 * MIB
_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")


class TlsFiles(Protocol):
    @property
    def tls(self) -> bool: ...
    @property
    def ca_file(self) -> Path | None: ...
    @property
    def cert_file(self) -> Path | None: ...
    @property
    def cert_key_file(self) -> Path | None: ...


class _Encrypted(Exception):
    pass


def client_context(files: TlsFiles, place: str = "source") -> ssl.SSLContext | None:
    if not files.tls:
        return None
    # Not create_default_context, which from Python 3.13 refuses most home-made authorities.
    context = _filled(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), files, place)
    if not files.ca_file:
        context.load_default_certs()
    return context


class ServerTls:
    """A listener's context, which a reload replaces, and the connections that it has let in."""

    def __init__(self, files: TlsFiles, place: str) -> None:
        self.context = context = _filled(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), files, place)
        context.verify_mode = ssl.CERT_REQUIRED if files.ca_file else ssl.CERT_NONE
        # A session that is resumed would not have its certificate checked again.
        context.options |= ssl.OP_NO_TICKET
        context.num_tickets = 0
        self.admitted: WeakSet[socket.socket] = WeakSet()
        self._trusted = trusted_by(files)
        self._authorities_end = ends_in(files.ca_file) if files.ca_file else []

    def still_trusts(self, connection: ssl.SSLObject) -> bool:
        """TLS 1.2 can resume by a session's id, which Python has no way to turn off."""
        if not (connection.session_reused and (certificate := connection.getpeercert())):
            return True
        session, now = connection.session, time.time()
        began = session.time if session else 0
        has_lapsed = any(began <= each.timestamp() < now for each in self._authorities_end)
        return not has_lapsed and now <= ssl.cert_time_to_seconds(str(certificate["notAfter"]))

    def renew(self, fresh: "ServerTls") -> None:
        """If someone is trusted no longer, every client has to show its certificate again."""
        if is_narrower(fresh._trusted, self._trusted):
            for connection in self.admitted:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
        self.context, self._trusted = fresh.context, fresh._trusted
        self._authorities_end = fresh._authorities_end


def trusted_by(files: TlsFiles) -> frozenset[bytes] | None:
    return frozenset(_certificates_in(files.ca_file)) if files.ca_file else None


def is_narrower(new: frozenset[bytes] | None, old: frozenset[bytes] | None) -> bool:
    return new is not None and (old is None or not old <= new)


def ends_in(path: Path) -> list[datetime]:
    """Of each certificate in a PEM file."""
    from cryptography import x509

    ends = []
    for text in _certificates_in(path):
        # OpenSSL has taken the file, and is less strict.
        with contextlib.suppress(ValueError, x509.InvalidVersion), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ends.append(x509.load_pem_x509_certificate(text).not_valid_after_utc)
    return ends


def _certificates_in(path: Path) -> list[bytes]:
    return _CERTIFICATE.findall(read_bytes(path, _MAX_FILE_BYTES).replace(b"\r", b""))


def _filled(context: ssl.SSLContext, files: TlsFiles, place: str) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    key, path = "ca_file", files.ca_file
    try:
        if path:
            _refuse_unless_it_has(b"CERTIFICATE-----", path, "certificate")
            context.load_verify_locations(path)
        if files.cert_file:
            key, path = "cert_file", files.cert_file
            _refuse_unless_it_has(b"CERTIFICATE-----", path, "certificate")
            key, path = "cert_file or cert_key_file", files.cert_key_file or path
            _refuse_unless_it_has(b"PRIVATE KEY-----", path, "private key")
            context.load_cert_chain(files.cert_file, path, password=_no_password)
        return context
    except _Encrypted:
        problem = f"{path}: the key has a password; remove that with openssl pkey"
    except ssl.SSLError as error:
        is_foreign = error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
        problem = f"{path}: it is not the key of {files.cert_file}" if is_foreign else str(error)
    except (OSError, UserError) as error:
        problem = str(error)
    raise UserError(f"{place}: {key} is not a usable PEM file: {problem}")


def _refuse_unless_it_has(mark: bytes, path: Path, what: str) -> None:
    """OpenSSL's own words name neither the file nor the cause, and it would wait on a pipe."""
    if mark not in read_bytes(path, _MAX_FILE_BYTES):
        raise UserError(f"{path}: holds no {what} as PEM text; openssl converts DER and PKCS#12")


def _no_password() -> bytes:
    raise _Encrypted  # or OpenSSL would wait at a prompt
