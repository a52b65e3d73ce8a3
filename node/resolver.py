"""Turning configured neighbours into IP addresses, away from the send path."""

import asyncio
import logging
import socket
from collections.abc import Callable, Sequence

from node.addresses import ip_version, parse_address
from node.threads import OneCallAtATime
from node.transport import address_from
from protocol.events import Address

log = logging.getLogger(__name__)

_REFRESH_TICKS = 60
_RETRY_TICKS = 5
# However fast the mesh ticks, the name server is not asked more often than this.
_SHORTEST_WAIT = 0.5


class Resolver:
    def __init__(
        self,
        families: Sequence[socket.AddressFamily],
        tick: float,
        on_change: Callable[[list[Address]], None],
    ) -> None:
        self.addresses: dict[str, list[Address]] = {}
        self.failures: dict[str, str] = {}
        self._families = families
        self._tick = tick
        self._on_change = on_change
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def follow(self, neighbours: Sequence[str]) -> None:
        for entry in set(self.addresses) - set(neighbours):
            del self.addresses[entry]
            self.failures.pop(entry, None)
            if entry in self._tasks:
                self._tasks.pop(entry).cancel()
        for entry in neighbours:
            if entry in self.addresses:
                continue
            self.addresses[entry] = []
            if ip_version(parse_address(entry)[0]):
                try:
                    self.addresses[entry] = self._look_up(entry)  # a literal never blocks
                    continue
                except OSError:
                    pass  # such as a link-local address whose interface is not up yet
            self._tasks[entry] = asyncio.create_task(self._keep_resolved(entry))
        self._announce()

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    async def _keep_resolved(self, entry: str) -> None:
        calls = OneCallAtATime()
        while True:
            try:
                found = await calls.run(lambda: self._look_up(entry))
            except (OSError, UnicodeError) as error:
                # The last addresses stay in use: a name server can be down while the peer is up.
                if entry not in self.failures:
                    log.warning("cannot resolve neighbour %s: %s; will keep trying", entry, error)
                self.failures[entry] = str(error)
            else:
                self.failures.pop(entry, None)
                if found != self.addresses[entry]:
                    log.info("neighbour %s is at %s", entry, ", ".join(host for host, _ in found))
                    self.addresses[entry] = found
                    self._announce()
            ticks = _RETRY_TICKS if entry in self.failures else _REFRESH_TICKS
            await asyncio.sleep(max(ticks * self._tick, _SHORTEST_WAIT))

    def _look_up(self, entry: str) -> list[Address]:
        """One address of each family, since the peer may listen on only one of them."""
        answers = socket.getaddrinfo(*parse_address(entry), type=socket.SOCK_DGRAM)
        found = []
        for family in self._families:
            if candidates := [address_from(each[4]) for each in answers if each[0] == family]:
                found.append(min(candidates))  # not the first, which name servers rotate
        if not found:
            raise OSError("it has no address of the family that we listen on")
        return found

    def _announce(self) -> None:
        self._on_change([address for found in self.addresses.values() for address in found])
