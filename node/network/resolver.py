"""Turning configured neighbours into IP addresses, away from the send path."""

import asyncio
import contextlib
import logging
import socket
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from node.network.addresses import ip_version, parse_address
from node.network.transport import address_from
from node.system.tasks import OneCallAtATime
from protocol.events import Address

log = logging.getLogger(__name__)

_REFRESH_TICKS = 60
_RETRY_TICKS = 5
# However fast the mesh ticks, the name server is not asked more often than this.
_SHORTEST_WAIT = 0.5
# A name's first address has this head start, so that a healthy peer sees us at only one.
_HEAD_START_TICKS = 3
_MAX_ADDRESSES = 8  # of each family


class Resolver:
    def __init__(
        self,
        families: Sequence[socket.AddressFamily],
        tick: float,
        on_change: Callable[[list[Address]], None],
    ) -> None:
        self.addresses: dict[str, list[Address]] = {}  # those in use
        self._found: dict[str, list[Address]] = {}
        self._unanswered: Counter[str] = Counter()
        self.failures: dict[str, str] = {}
        self._families = families
        self._tick = tick
        self._on_change = on_change
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def follow(self, neighbours: Sequence[str]) -> None:
        for entry in set(self.addresses) - set(neighbours):
            del self.addresses[entry]
            for table in (self.failures, self._found, self._unanswered):
                table.pop(entry, None)
            if entry in self._tasks:
                self._tasks.pop(entry).cancel()
        for entry in neighbours:
            if entry in self.addresses:
                continue
            self.addresses[entry] = []
            host = parse_address(entry)[0]
            if ip_version(host):
                with contextlib.suppress(OSError):  # such as an interface that is not up yet
                    self.addresses[entry] = self._look_up(entry)  # a literal never blocks
            # An interface that is made again has a new index.
            if not self.addresses[entry] or "%" in host:
                self._tasks[entry] = asyncio.create_task(self._keep_resolved(entry))
        self._announce()

    def choose(self, answering: Collection[Address]) -> None:
        """Call each tick. Uses one address of a name while that answers, and else tries all."""
        for entry, found in self._found.items():
            live = [address for address in found if address in answering]
            self._unanswered[entry] = 0 if live else self._unanswered[entry] + 1
            if live:
                in_use = [address for address in self.addresses[entry] if address in live]
                self._use(entry, (in_use or live)[:1])
            elif self._unanswered[entry] > _HEAD_START_TICKS:
                self._use(entry, found)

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
                if found != self._found.get(entry):
                    log.info("neighbour %s is at %s", entry, ", ".join(host for host, _ in found))
                    self._found[entry] = found
                    kept = [address for address in self.addresses[entry] if address in found]
                    self._use(entry, kept or found[:1])
            is_unsure = entry in self.failures or "%" in entry
            ticks = _RETRY_TICKS if is_unsure else _REFRESH_TICKS
            await asyncio.sleep(max(ticks * self._tick, _SHORTEST_WAIT))

    def _look_up(self, entry: str) -> list[Address]:
        """Sorted, since name servers rotate them."""
        answers = socket.getaddrinfo(*parse_address(entry), type=socket.SOCK_DGRAM)
        found = []
        for family in self._families:
            candidates = {address_from(each[4]) for each in answers if each[0] == family}
            found += sorted(candidates)[:_MAX_ADDRESSES]
        if not found:
            raise OSError("it has no address of the family that we listen on")
        return found

    def _use(self, entry: str, addresses: list[Address]) -> None:
        if addresses != self.addresses[entry]:
            self.addresses[entry] = addresses
            self._announce()

    def _announce(self) -> None:
        self._on_change([address for found in self.addresses.values() for address in found])
