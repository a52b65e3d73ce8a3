"""Who we talk to, whether they answer, and whose turn it is."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.errors import BadFrame, Drop
from protocol.events import Address

MAX_CONFIGURED = 256
MAX_LEARNED = 256
# Unanswered ticks until a neighbour counts as silent. It is asked again on each, so at 30%
# loss a live one is given up on about once in a million times.
PATIENCE = 20
# Unanswered ticks until a learned neighbour is forgotten.
LEARNED_EXPIRY = 300
# A node with more neighbours than this contacts several a tick, so no link waits longer.
LONGEST_WALK = 10
_PROBE_SILENT_EVERY = 5


@dataclass(slots=True, eq=False)
class Neighbour:
    address: Address
    configured: bool
    unanswered: int | None = 0  # ticks since the first question that is still open
    heard_at: float | None = None
    echo: int = 0
    echo_at: float = 0.0
    # What it last reported, for the current round.
    digest: bytes = b""
    calm: int = 0
    settled_for: int = 0
    view: Any = None
    disagreement: tuple[bytes, bytes] | None = None
    next_piece: int = 0

    @property
    def silent(self) -> bool:
        return self.unanswered is not None and self.unanswered > PATIENCE

    @property
    def answering(self) -> bool:
        return self.heard_at is not None and not self.silent

    def forget_state(self) -> None:
        self.digest, self.view, self.disagreement = b"", None, None
        self.calm = self.settled_for = 0


class Neighbours:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._table: dict[Address, Neighbour] = {}
        self._walk: list[Neighbour] = []

    def __iter__(self) -> Iterator[Neighbour]:
        return iter(self._table.values())

    def __contains__(self, address: Address) -> bool:
        return address in self._table

    def configure(self, addresses: Iterable[Address]) -> None:
        wanted = dict.fromkeys(addresses)
        for neighbour in list(self):
            if neighbour.configured and neighbour.address not in wanted:
                del self._table[neighbour.address]
        for address in wanted:
            self._table.setdefault(address, Neighbour(address, True)).configured = True
        self._walk = [each for each in self._walk if each.address in self._table]

    def admit(self, address: Address) -> Neighbour:
        """The neighbour at an address that has just proved that it holds the key."""
        neighbour = self._table.get(address)
        if neighbour is None:
            learned = [each for each in self if not each.configured]
            if len(learned) >= MAX_LEARNED:
                stalest = max(learned, key=lambda each: each.unanswered or 0)
                if not stalest.silent:
                    raise BadFrame(Drop.TABLE_FULL)
                del self._table[stalest.address]
            neighbour = self._table[address] = Neighbour(address, False)
        return neighbour

    def tick(self) -> list[Neighbour]:
        """Count a tick against every open question. Returns those that have just gone silent."""
        gone_silent = []
        for neighbour in list(self):
            if neighbour.unanswered is None:
                continue
            neighbour.unanswered += 1
            if neighbour.unanswered == PATIENCE + 1:
                gone_silent.append(neighbour)
            elif neighbour.unanswered > LEARNED_EXPIRY and not neighbour.configured:
                del self._table[neighbour.address]
        return gone_silent

    def overdue(self) -> list[Neighbour]:
        """Those to ask again this tick."""
        return [
            each
            for each in self
            if each.unanswered is not None
            and (not each.silent or each.unanswered % _PROBE_SILENT_EVERY == 0)
        ]

    def next_partners(self) -> list[Neighbour]:
        """The next stretch of a shuffled walk, which, unlike dice, bounds each link's wait."""
        answering = [each for each in self if each.answering]
        partners: list[Neighbour] = []
        while len(partners) * LONGEST_WALK < len(answering):
            if not self._walk:
                self._walk = [answering[i] for i in self._rng.permutation(len(answering))]
            candidate = self._walk.pop()
            if candidate.answering and candidate not in partners:
                partners.append(candidate)
        return partners
