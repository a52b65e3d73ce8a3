"""One node's protocol, free of I/O: the daemon and the simulator both drive this."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any

import numpy as np

from protocol.errors import BadFrame
from protocol.estimators.base import Estimator
from protocol.estimators.census import Census
from protocol.estimators.sums import Sums
from protocol.events import Address, Dropped, Event, Settled
from protocol.gossip import Gossip
from protocol.link import Link
from protocol.metric import Contribution
from protocol.neighbours import PATIENCE
from protocol.settings import Settings

ESTIMATORS: dict[str, type[Sums | Census]] = {"sums": Sums, "census": Census}


class State(StrEnum):
    STARTING = "starting"
    CONVERGING = "converging"
    SETTLED = "settled"
    ISOLATED = "isolated"


class Engine:
    """Feed it datagrams, time and readings; take datagrams and events from it.

    `now` is seconds on any clock that never goes back. `rng` must be seeded differently on
    every run of every node, since the nonces start from it.
    """

    def __init__(
        self,
        settings: Settings,
        keys: Sequence[bytes],
        rng: np.random.Generator,
        now: float,
        phase: float = 0.0,
    ) -> None:
        self.estimator: Estimator[Any, Any] = ESTIMATORS[settings.estimator](
            settings.samples, settings.ttl, rng
        )
        self._link = link = Link(settings, keys, rng, now)
        self._gossip = gossip = Gossip(link, self.estimator, now, phase)
        self.neighbours = link.neighbours
        self.drops = link.drops
        self.firefly = gossip.rounds.firefly
        self.settling = gossip.settling
        self.expiry_watch = gossip.expiry_watch

    @property
    def settings(self) -> Settings:
        return self._link.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._link.settings = settings

    @property
    def ticks(self) -> int:
        return self._link.ticks

    @property
    def result(self) -> Settled | None:
        return self._gossip.result

    @property
    def late(self) -> bool:
        """The result may have been out of date for longer than the protocol explains."""
        return self._gossip.late

    @property
    def awaiting_reading(self) -> bool:
        return self._gossip.awaiting_reading

    @property
    def awaiting_round(self) -> bool:
        """Some node has news that the present round will not take in."""
        return self._gossip.rounds.snapshot.wanted

    @property
    def state(self) -> State:
        if self._link.in_touch:
            return State.SETTLED if self._gossip.settled else State.CONVERGING
        if self.result is None and self.ticks <= PATIENCE:
            return State.STARTING
        return State.ISOLATED

    def set_keys(self, keys: Sequence[bytes]) -> None:
        self._link.set_keys(keys)

    def set_neighbours(self, addresses: Iterable[Address]) -> None:
        self.neighbours.configure(addresses)

    def offer(self, contribution: Contribution | None, taken_at: float | None = None) -> None:
        """Give this round's reading, or a changed one. None means that there is no reading.

        A change that would spoil a pending result is not taken, but brings a new round on.
        `taken_at` is needed only for a reading that may be older than the round.
        """
        self._gossip.offer(contribution, taken_at)

    def leave(self, now: float) -> None:
        """Say goodbye. Send what this queues, then stop."""
        self._gossip.leave(now)

    def datagrams_to_send(self) -> list[tuple[bytes, Address]]:
        datagrams, self._link.outbox = self._link.outbox, []
        return datagrams

    def next_event(self) -> Event | None:
        return self._link.events.popleft() if self._link.events else None

    def get_timer(self) -> float:
        return self._link.next_tick

    def handle_timer(self, now: float) -> None:
        """Catch up with the clock. Harmless if nothing is due."""
        self._gossip.handle_timer(now)

    def receive_datagram(self, data: bytes, address: Address, now: float) -> None:
        self.handle_timer(now)
        try:
            if arrival := self._link.open(data, address, now, self._gossip.greet):
                self._gossip.receive(arrival, now)
        except BadFrame as error:
            self.drops[error.reason] += 1
            self._link.events.append(Dropped(address, error.reason, error.detail))
