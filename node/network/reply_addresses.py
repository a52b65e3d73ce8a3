"""Which of our addresses each peer asks at. A firewall lets in only replies from that one."""

import socket
import sys
from collections.abc import Sequence

from protocol.events import Address

Ancillary = Sequence[tuple[int, int, bytes]]

ANCILLARY_BYTES = 64
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", 8)  # Linux's, which Python names from 3.12
_MAX_PEERS = 1024
_ANY_INTERFACE = bytes(4)


def ask_for_destinations(udp: socket.socket) -> None:
    if udp.family == socket.AF_INET6:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif sys.platform == "linux":
        udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


class ReplyAddresses:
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
