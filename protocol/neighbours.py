"""Who we talk to, whether they answer, and whose turn it is."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from protocol.dice import Dice
from protocol.errors import BadFrame, Drop
from protocol.events import Address
from protocol.reconciler import Reconciler
from protocol.wire.frames import ACK_BYTES
from protocol.wire.freshness import run_of

if TYPE_CHECKING:
    import numpy as np

MAX_CONFIGURED = 256
MAX_LEARNED = 256
# Unanswered questions until a neighbour counts as silent. At 30% loss, a live one is given up
# on about once in a million times.
PATIENCE = 20
# Unanswered ticks until a learned neighbour is forgotten.
LEARNED_EXPIRY = 300
# A node with more neighbours than this contacts several a tick, so no link waits longer.
LONGEST_WALK = 10
_PROBE_SILENT_EVERY = 5
_SLOWEST_PACE = 8
_SMOOTHING = 16
_ACK_BITS = 8 * ACK_BYTES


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
    # What it last reported, for the current round.
    digest: bytes = b""
    calm: int = 0
    settled_for: int = 0
    reconciler: Reconciler | None = None
    knows_us: bool = False  # a welcome is sent with no memory of the greeting
    newcomer: bool = False  # its calm says nothing yet
    # These outlast a restart, which is when they are needed.
    in_round: bool = False  # it has been heard in the current round
    has_added: bool = False  # and, in some run, not as an onlooker
    onlooker: bool = False
    torn: bool = False  # some of the values that it sent are still missing here
    notes_run: int | None = None  # its run, if that sends notes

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
        self.digest, self.reconciler = b"", None
        self.calm = self.settled_for = self.acks = 0
        self.newcomer = False

    def note_nonce(self, nonce: int, has_values: bool, now: float) -> bool:
        """Returns False for a frame that a later one has overtaken."""
        if run_of(nonce) != run_of(self.echo):  # it has restarted
            self.forget_state()
        elif nonce < self.echo:
            return False
        shift = min(abs(nonce - self.echo), _ACK_BITS)
        self.acks = (self.acks << shift | has_values) % (1 << _ACK_BITS)
        self.echo, self.echo_at = nonce, now
        return True

    def note_round_trip(self, ticks: float) -> None:
        """Quick to believe that the path is slow, slow to believe that it is fast again."""
        self.round_trip = max(ticks, self.round_trip + (ticks - self.round_trip) / _SMOOTHING)


class Neighbours:
    def __init__(self, rng: Dice) -> None:
        self._rng = cast("np.random.Generator", rng)  # only gossip walks
        self._table: dict[Address, Neighbour] = {}
        self._walk: list[Neighbour] = []

    def __iter__(self) -> Iterator[Neighbour]:
        return iter(self._table.values())

    def __contains__(self, address: Address) -> bool:
        return address in self._table

    def get(self, address: Address) -> Neighbour | None:
        return self._table.get(address)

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
