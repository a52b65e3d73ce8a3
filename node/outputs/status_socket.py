"""The Unix socket that answers `status` and `watch`."""

import asyncio
import contextlib
import json
import os
import select
import socket
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

from node.errors import UserError
from node.outputs.status_keys import Reply, Status

Command = Callable[[str], Reply | Awaitable[Reply]]

MAX_CLIENTS = 64
# Fewer than MAX_CLIENTS, so that watchers cannot lock out a plain `status`.
MAX_WATCHERS = 32
MAX_REQUEST_BYTES = 64 * 1024
# What may wait for a slow watcher, beyond the kernel's buffer, before it is cut off.
MAX_BACKLOG_BYTES = 64 * 1024
REQUEST_SECONDS = 5.0
# sockaddr_un holds 108 bytes on Linux and 104 on BSD, with the closing NUL.
MAX_PATH_BYTES = 103
_HANG_UP_CHECK_SECONDS = 1.0


def check_socket_path(path: Path) -> None:
    if len(os.fsencode(path)) > MAX_PATH_BYTES:
        raise UserError(
            f"{path}: a socket's path can have at most {MAX_PATH_BYTES} bytes; use a shorter folder"
        )


def is_served(path: Path) -> bool:
    """True unless the socket is missing or certainly has no daemon behind it."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(str(path))
        except (ConnectionRefusedError, FileNotFoundError):
            return False
        except OSError:
            pass
    return True


class StatusSocket:
    def __init__(
        self, path: Path, status: Callable[[], Status | Reply], commands: Mapping[str, Command]
    ) -> None:
        self._path = path
        self._status = status
        self._commands = commands
        self._clients: set[asyncio.StreamWriter] = set()
        self._watchers: set[asyncio.StreamWriter] = set()

    @property
    def watched(self) -> bool:
        return bool(self._watchers)

    async def start(self) -> None:
        listener = _claim(self._path)
        self._inode = self._path.stat().st_ino
        self._server = await asyncio.start_unix_server(
            self._serve, sock=listener, limit=MAX_REQUEST_BYTES
        )

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self._path.stat().st_ino == self._inode:
                self._path.unlink()
        self._server.close()
        for client in self._clients:
            client.transport.abort()

    def tell_watchers(self) -> None:
        line = _line(self._status())
        for watcher in self._watchers:
            if watcher.transport.get_write_buffer_size() > MAX_BACKLOG_BYTES:
                watcher.transport.abort()
            elif not watcher.is_closing():
                watcher.write(line)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            if len(self._clients) >= MAX_CLIENTS:
                writer.write(_line({"error": f"too many clients; the limit is {MAX_CLIENTS}"}))
                return
            self._clients.add(writer)
            try:
                await self._answer(await _read_request(reader), writer)
            except UserError as error:
                writer.write(_line({"error": str(error)}))
            writer.close()
            async with asyncio.timeout(REQUEST_SECONDS):
                await writer.wait_closed()
        # uvloop raises RuntimeError on a write to a client that has gone.
        except (OSError, RuntimeError, asyncio.CancelledError):
            writer.transport.abort()
        finally:
            self._clients.discard(writer)
            self._watchers.discard(writer)
            writer.close()

    async def _answer(self, request: str, writer: asyncio.StreamWriter) -> None:
        verb, _, argument = request.partition(" ")
        if request == "status":
            writer.write(_line(self._status()))
        elif request == "watch":
            if len(self._watchers) >= MAX_WATCHERS:
                raise UserError(f"too many watchers; the limit is {MAX_WATCHERS}")
            self._watchers.add(writer)
            writer.write(_line(self._status()))
            while not _has_hung_up(writer):
                await asyncio.sleep(_HANG_UP_CHECK_SECONDS)
        elif verb in self._commands:
            answer = self._commands[verb](argument)
            writer.write(_line(answer if isinstance(answer, dict) else await answer))
        else:
            known = ", ".join(["status", "watch", *self._commands])
            raise UserError(f"unknown request; send one of: {known}")


async def _read_request(reader: asyncio.StreamReader) -> str:
    try:
        async with asyncio.timeout(REQUEST_SECONDS):
            return (await reader.readline()).decode(errors="replace").strip()
    except TimeoutError:
        raise UserError(f"no request within {REQUEST_SECONDS:g} s") from None
    except ValueError:
        raise UserError(f"request too long; the limit is {MAX_REQUEST_BYTES} bytes") from None


def _has_hung_up(writer: asyncio.StreamWriter) -> bool:
    # End of input is not enough: `echo watch | nc -NU` closes only its sending side.
    if writer.is_closing():
        return True
    poller = select.poll()
    poller.register(writer.get_extra_info("socket").fileno(), select.POLLHUP)
    return bool(poller.poll(0))


def _line(status: Status | Reply) -> bytes:
    return json.dumps(status, allow_nan=False).encode() + b"\n"


def _claim(path: Path) -> socket.socket:
    check_socket_path(path)
    listener = socket.socket(socket.AF_UNIX)
    try:
        if os.path.lexists(path):
            if not path.is_socket():
                raise UserError(f"status_socket: {path} exists and is not a socket; move it away")
            if is_served(path):
                raise UserError(f"status_socket: a running daemon answers at {path}; stop it first")
            path.unlink()
        path.parent.mkdir(mode=0o700, exist_ok=True)
        listener.bind(str(path))
        path.chmod(0o600)  # nobody can connect before listen()
    except OSError as error:
        listener.close()
        raise UserError(f"status_socket: cannot make {path}: {error.strerror}") from None
    except UserError:
        listener.close()
        raise
    return listener
