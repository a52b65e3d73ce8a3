"""A TCP listener. It does its own accepting, since asyncio's hides why a handshake failed."""

import asyncio
import errno
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from typing import cast

from node.errors import cause_of
from node.network.tls import SHUTDOWN_SECONDS, ServerTls
from node.system import clock
from node.system.logs import StateLog

log = logging.getLogger(__name__)

MAX_HANDSHAKES = 16
HANDSHAKE_SECONDS = 10.0
_PAUSE_SECONDS = 0.5


class _Doorway(asyncio.Protocol):
    """Hands a connection on only if its certificate still holds, and before any of its data."""

    def __init__(self, tls: ServerTls, new_protocol: Callable[[], asyncio.Protocol]) -> None:
        self._tls, self._new_protocol = tls, new_protocol
        self.has_refused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if self._tls.still_trusts(transport.get_extra_info("ssl_object")):
            transport.set_protocol(protocol := self._new_protocol())
            protocol.connection_made(transport)
        else:
            self.has_refused = True
            cast(asyncio.Transport, transport).abort()


class Listener:
    def __init__(
        self,
        name: str,
        new_protocol: Callable[[], asyncio.Protocol],
        tls: ServerTls | None,
        admits: Callable[[str], bool] = lambda host: True,
    ) -> None:
        """A host that is not admitted is hung up on before a byte is read."""
        self._name, self._new_protocol, self._tls, self._admits = name, new_protocol, tls, admits
        self._opening: dict[asyncio.Task[None], str] = {}  # with its host, the oldest first
        self._failures = StateLog(log, f"{name}: a TLS handshake has succeeded")

    @asynccontextmanager
    async def at(self, host: str | None, port: int) -> AsyncIterator[None]:
        """Raises OSError if the address cannot be used."""
        with ExitStack() as cleanup:
            sockets = await _bound(host, port, cleanup)
            accepting = [asyncio.create_task(self._accept(each)) for each in sockets]
            try:
                yield
            finally:
                tasks = [*accepting, *self._opening]
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def _accept(self, listening: socket.socket) -> None:
        while True:
            try:
                connection, (host, *_) = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:  # out of descriptors, or the client has gone already
                await asyncio.sleep(_PAUSE_SECONDS)
                continue
            if self._admits(host):
                self._make_room()
                task = asyncio.create_task(self._open(connection, host))
                self._opening[task] = host
                task.add_done_callback(lambda done: self._opening.pop(done, None))
            else:
                connection.close()
            await asyncio.sleep(0)  # a flood must not hold up the mesh

    def _make_room(self) -> None:
        """The host with most handshakes loses its oldest, so stalling locks nobody else out."""
        if len(self._opening) >= MAX_HANDSHAKES:
            hosts = list(self._opening.values())
            oldest = max(self._opening, key=lambda task: hosts.count(self._opening[task]))
            self._note_failure(self._opening.pop(oldest), "too many were left unfinished")
            oldest.cancel()

    async def _open(self, connection: socket.socket, host: str) -> None:
        connect, tls = asyncio.get_running_loop().connect_accepted_socket, self._tls
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if tls is None:
                await connect(self._new_protocol, connection)
                return
            tls.admitted.add(connection)
            doorway = _Doorway(tls, self._new_protocol)
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                await connect(
                    lambda: doorway,
                    connection,
                    ssl=tls.context,
                    ssl_shutdown_timeout=SHUTDOWN_SECONDS,
                )
        except ConnectionError:
            self._note_failure(host, "it hung up; does it use TLS, and trust our certificate?")
        except OSError as error:
            self._note_failure(host, cause_of(error).removeprefix("TLS: "))
        else:
            if doorway.has_refused:
                self._note_failure(host, "it resumed a session whose certificate has expired")
            else:
                self._failures.note(None, clock.now())

    def _note_failure(self, host: str, cause: str) -> None:
        if self._tls:
            problem = f"{self._name}: the TLS handshake with {host} failed: {cause}"
            self._failures.note(problem, clock.now())


async def _bound(host: str | None, port: int, cleanup: ExitStack) -> list[socket.socket]:
    look_up = asyncio.get_running_loop().getaddrinfo
    found = await look_up(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    sockets: list[socket.socket] = []
    places = list(dict.fromkeys((family, address) for family, _, _, _, address in found))
    for place in places:
        try:
            sockets.append(cleanup.enter_context(socket.create_server(place[1], family=place[0])))
            sockets[-1].setblocking(False)
        except OSError as error:
            lacks_family = error.errno in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)
            if not lacks_family or (place == places[-1] and not sockets):
                raise
    return sockets
