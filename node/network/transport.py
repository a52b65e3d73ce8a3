"""The UDP socket.

It is used directly, not through an asyncio transport, whose send queue has no bound. The
kernel's buffer is the only queue: when it is full the datagram is dropped, and gossip repeats.
"""

import asyncio
import contextlib
import errno
import logging
import socket
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from node.errors import UserError
from node.network.addresses import ANY_HOST, format_address
from protocol.errors import Drop
from protocol.events import Address, Dropped
from protocol.link.sealing import MAX_DATAGRAM

Ancillary = Sequence[tuple[int, int, bytes]]

ANCILLARY_BYTES = 64
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", 8)  # Linux's, which Python names from 3.12
_MAX_PEERS = 1024
_ANY_INTERFACE = bytes(4)
log = logging.getLogger(__name__)

_BUFFER_BYTES = 1 << 20  # asked for; the kernel may grant less
# Under a flood, timers and the status socket get their turn after this many.
_READS_PER_WAKE = 128
_REBIND_SECONDS = 1.0
_SOCKET_LOST = {errno.EBADF, errno.ENOTSOCK, errno.ECONNABORTED, errno.EPIPE, errno.ENODEV}
_MAPPED = "::ffff:"
_DROP_REPORT_SECONDS = 60.0
_DETAIL_CHARACTERS = 400
# Restarts and busy links cause these in a healthy mesh.
_ROUTINE_DROPS = {Drop.STALE, Drop.GREETING_LIMIT}


def ask_for_destinations(udp: socket.socket) -> None:
    if udp.family == socket.AF_INET6:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif sys.platform == "linux":
        udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


class ReplyAddresses:
    """Which of our addresses each peer asks at. A firewall lets in only replies from that one."""

    def __init__(self) -> None:
        self._sources: dict[Address, Ancillary] = {}
        self._unproved: tuple[Address, Ancillary] | None = None

    def of(self, peer: Address) -> Ancillary:
        """For `sendmsg`. Empty if the kernel is to choose."""
        if self._unproved and self._unproved[0] == peer:
            return self._unproved[1]
        return self._sources.get(peer, ())

    def begin(self, peer: Address, received: Ancillary) -> None:
        """Holds for the replies to this one datagram."""
        self._unproved = peer, [(level, kind, _source(level, d)) for level, kind, d in received]

    def end(self, authentic: bool) -> None:
        """A stranger must not be able to move a neighbour's link to another address."""
        if authentic and self._unproved:
            peer, source = self._unproved
            self._sources.pop(peer, None)
            self._sources[peer] = source
            if len(self._sources) > _MAX_PEERS:
                del self._sources[next(iter(self._sources))]
        self._unproved = None

    def forget(self, peer: Address) -> None:
        self._sources.pop(peer, None)


def _source(level: int, destination: bytes) -> bytes:
    """The same address on no set interface, so that routing still picks the way out."""
    if level == socket.IPPROTO_IPV6:
        return destination[:16] + _ANY_INTERFACE
    return _ANY_INTERFACE + destination[4:]


def address_from(socket_address: Any) -> Address:
    """One spelling for each peer, whichever family the socket has."""
    host, port, *ipv6 = socket_address
    if host.startswith(_MAPPED) and "." in host:
        return host.removeprefix(_MAPPED), port
    return (f"{host.partition('%')[0]}%{ipv6[1]}" if ipv6 and ipv6[1] else host), port


class Transport:
    def __init__(self, listen: Address, on_datagram: Callable[[bytes, Address], object]) -> None:
        """`on_datagram` returns true for a datagram that is a neighbour's own."""
        self.sent_bytes = self.sent_datagrams = self.received_datagrams = 0
        self.drops: Counter[str] = Counter(send_queue_full=0, send_failed=0)
        self.socket: socket.socket | None = None
        self._on_datagram = on_datagram
        self._loop = asyncio.get_running_loop()
        self._retry: asyncio.TimerHandle | None = None
        self._listen, self._label = listen, format_address(listen)
        self._replies = ReplyAddresses()
        try:
            self._family, self._local = _local_address(listen)
            self._bind()
        except (OSError, UnicodeError) as error:
            raise UserError(
                f"listen: cannot use {self._label}: {getattr(error, 'strerror', error)}; "
                "stop the program that has it, or choose another address"
            ) from None

    @property
    def families(self) -> tuple[socket.AddressFamily, ...]:
        return (socket.AF_INET6, socket.AF_INET) if self._local[0] == "::" else (self._family,)

    def send(self, data: bytes, address: Address) -> None:
        if self.socket is None:
            self.drops["send_failed"] += 1
            return
        try:
            self._send(self.socket, data, address)
        except BlockingIOError:
            self.drops["send_queue_full"] += 1
        except OSError as error:
            self.drops["send_failed"] += 1
            self._check_lost(error)
        else:
            self.sent_bytes += len(data)
            self.sent_datagrams += 1

    def close(self) -> None:
        if self._retry:
            self._retry.cancel()
        if self.socket:
            self._loop.remove_reader(self._descriptor)
            self.socket.close()
            self.socket = None

    def follow_interface(self) -> None:
        """An interface that is made again has a new index, and the old socket stays deaf."""
        if "%" in self._listen[0] and self.socket:
            with contextlib.suppress(OSError):
                if (local := _local_address(self._listen)[1]) != self._local:
                    self._local = local
                    self._check_lost(OSError(errno.ENODEV, "its interface was made again"))

    def _send(self, udp: socket.socket, data: bytes, address: Address) -> None:
        if source := self._replies.of(address):
            try:
                udp.sendmsg([data], source, 0, self._destination(address))
                return
            except BlockingIOError:
                raise
            except OSError:  # that address may no longer be ours
                self._replies.forget(address)
        udp.sendto(data, self._destination(address))

    def _destination(self, address: Address) -> tuple[Any, ...]:
        if self._family == socket.AF_INET:
            return address
        host, _, scope = address[0].partition("%")
        return (host if ":" in host else _MAPPED + host), address[1], 0, int(scope or 0)

    def _bind(self) -> None:
        udp = socket.socket(self._family, socket.SOCK_DGRAM)
        try:
            if self._local[0] == "::":
                udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            if self._local[0] in ("::", "0.0.0.0"):
                ask_for_destinations(udp)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
            udp.setblocking(False)
            udp.bind(self._local)
        except OSError:
            udp.close()
            raise
        self.socket, self._descriptor = udp, udp.fileno()
        self._loop.add_reader(self._descriptor, self._read)

    def _read(self) -> None:
        for _ in range(_READS_PER_WAKE):
            if self.socket is None:
                return
            try:
                # One byte more than is legal, so that an oversized datagram is seen as such.
                data, asked_at, _, sender = self.socket.recvmsg(MAX_DATAGRAM + 1, ANCILLARY_BYTES)
            except OSError as error:
                self._check_lost(error)
                return
            if sender is None:  # what reading from a socket that was shut down gives
                self._check_lost(OSError(errno.EPIPE, "shut down"))
                return
            self.received_datagrams += 1
            self._replies.begin(peer := address_from(sender), asked_at)
            self._replies.end(bool(self._on_datagram(data, peer)))

    def _check_lost(self, error: OSError) -> None:
        if error.errno in _SOCKET_LOST:
            log.warning("lost the UDP socket (%s); binding %s again", error.strerror, self._label)
            self.close()
            self._retry = self._loop.call_later(_REBIND_SECONDS / 10, self._rebind)

    def _rebind(self) -> None:
        try:
            if "%" in self._listen[0]:
                self._local = _local_address(self._listen)[1]
            self._bind()
        except OSError:
            self._retry = self._loop.call_later(_REBIND_SECONDS, self._rebind)
        else:
            log.info("listening on %s again", self._label)


def _local_address(listen: Address) -> tuple[socket.AddressFamily, Any]:
    host, port = listen
    if host == ANY_HOST:
        host = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
    family, _, _, _, local = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    return family, local


class DropLog:
    """Reports the first drop of each reason at once, then a count once a minute."""

    def __init__(self) -> None:
        self._reported_at: dict[Drop, float] = {}
        self._unreported: Counter[Drop] = Counter()

    def note(self, drop: Dropped, now: float) -> None:
        self._unreported[drop.reason] += 1
        last = self._reported_at.get(drop.reason)
        if last is not None and now - last < _DROP_REPORT_SECONDS:
            return
        self._reported_at[drop.reason] = now
        log.log(
            logging.INFO if drop.reason in _ROUTINE_DROPS else logging.WARNING,
            "dropped %d datagram(s) as %s, the latest from %s%s",
            self._unreported.pop(drop.reason),
            drop.reason,
            format_address(drop.address),
            drop.detail and f": {drop.detail[:_DETAIL_CHARACTERS]}",
        )
