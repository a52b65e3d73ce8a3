"""Who we talk to, and whether they answer."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from protocol.errors import BadFrame, Drop
from protocol.events import Address
from protocol.link.frames import ACK_BYTES
from protocol.link.freshness import run_of
from protocol.link.piggyback import Introduction

MAX_CONFIGURED = 256
MAX_LEARNED = 256
# Unanswered questions until a neighbour counts as silent. At 30% loss, a live one is given up
# on about once in a million times.
PATIENCE = 20
# Unanswered ticks until a learned neighbour is forgotten.
LEARNED_EXPIRY = 300
_PROBE_SILENT_EVERY = 5
_SLOWEST_PACE = 8
_SAMPLE_WEIGHT = 1 / 16
_ACK_BITS = 8 * ACK_BYTES


def smoothed_round_trip(estimate: float, sample: float, weight: float, peak: bool = True) -> float:
    """A moving average (RFC 6298). With `peak`, a slower sample is believed at once."""
    average = estimate + (sample - estimate) * weight
    return max(sample, average) if peak or not estimate else average


@dataclass(slots=True, eq=False)
class NeighbourSession:
    """What one run of a neighbour and we have told each other about ourselves."""

    heard: Introduction | None = None
    told: tuple[Any, ...] = ()
    told_from: int | None = None  # every frame from this nonce on has carried `told`
    has_had_it: bool = False
    swapped_at: float = -math.inf

    def tell_again(self, introduction: tuple[Any, ...]) -> None:
        self.told, self.told_from, self.has_had_it = introduction, None, False

    def note_echo(self, echo: int) -> None:
        self.has_had_it |= self.told_from is not None and echo >= self.told_from


@dataclass(slots=True, eq=False)
class Neighbour:
    address: Address
    configured: bool
    unanswered: int | None = 0  # questions missed in a row; None while none is open
    waited: int = 0  # ticks since the open question was last put
    round_trip: float = 0.0  # in ticks, smoothed
    heard_at: float | None = None
    echo: int = 0
    echo_at: float = 0.0
    acks: int = 0
    acquaintance: NeighbourSession = field(default_factory=NeighbourSession, kw_only=True)

    @property
    def silent(self) -> bool:
        return self.unanswered is not None and self.unanswered > PATIENCE

    @property
    def answering(self) -> bool:
        return self.heard_at is not None and not self.silent

    @property
    def pace(self) -> int:
        """Ticks to wait for an answer. Asking a slow peer sooner would only slow it further."""
        return 1 if self.silent else min(1 + int(2 * self.round_trip), _SLOWEST_PACE)

    def forget_state(self) -> None:
        self.acks = 0

    def note_nonce(self, nonce: int, has_values: bool, now: float) -> bool:
        """Returns False for a frame that a later one has overtaken."""
        if run_of(nonce) != run_of(self.echo):  # it has restarted
            self.forget_state()
            self.acquaintance = NeighbourSession()
        elif nonce < self.echo:
            return False
        shift = min(abs(nonce - self.echo), _ACK_BITS)
        self.acks = (self.acks << shift | has_values) % (1 << _ACK_BITS)
        self.echo, self.echo_at = nonce, now
        return True

    def note_round_trip(self, ticks: float) -> None:
        self.round_trip = smoothed_round_trip(self.round_trip, ticks, _SAMPLE_WEIGHT)


N = TypeVar("N", bound=Neighbour)


class Neighbours(Generic[N]):
    def __init__(self, kind: type[N]) -> None:
        """`kind` lets a method keep its own facts about each neighbour."""
        self.kind = kind
        self._table: dict[Address, N] = {}

    def __iter__(self) -> Iterator[N]:
        return iter(self._table.values())

    def __contains__(self, address: Address) -> bool:
        return address in self._table

    def get(self, address: Address) -> N | None:
        return self._table.get(address)

    def configure(self, addresses: Iterable[Address]) -> None:
        wanted = dict.fromkeys(addresses)
        for neighbour in list(self):
            if neighbour.configured and neighbour.address not in wanted:
                del self._table[neighbour.address]
        for address in wanted:
            self._table.setdefault(address, self.kind(address, True)).configured = True

    def admit(self, address: Address) -> N:
        """The neighbour at an address that has just proved that it holds the key."""
        neighbour = self._table.get(address)
        if neighbour is None:
            learned = [each for each in self if not each.configured]
            if len(learned) >= MAX_LEARNED:
                stalest = max(learned, key=lambda each: each.unanswered or 0)
                if not stalest.silent:
                    raise BadFrame(Drop.TABLE_FULL)
                del self._table[stalest.address]
            neighbour = self._table[address] = self.kind(address, False)
        return neighbour

    def tick(self) -> list[N]:
        """Count a tick against every open question. Returns those to ask again."""
        overdue = []
        for neighbour in list(self):
            if neighbour.unanswered is None:
                continue
            neighbour.waited += 1
            if neighbour.waited < neighbour.pace:
                continue
            neighbour.waited = 0
            neighbour.unanswered += 1
            if neighbour.unanswered > LEARNED_EXPIRY and not neighbour.configured:
                del self._table[neighbour.address]
            elif (
                not neighbour.silent or (neighbour.unanswered - PATIENCE) % _PROBE_SILENT_EVERY == 1
            ):
                overdue.append(neighbour)
        return overdue
