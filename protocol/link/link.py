"""Sealed, fresh frames to and from neighbours that share our settings."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from protocol.errors import BadFrame, Drop
from protocol.events import Address, Event, NeighbourChanged
from protocol.link import frames, piggyback
from protocol.link.frames import DIGEST_BYTES, HELD_STEPS_PER_TICK, NONCE_BYTES, Frame, Kind
from protocol.link.freshness import FRESH_TICKS, ReplayGuard, run_of
from protocol.link.neighbours import PATIENCE, Neighbour, Neighbours
from protocol.link.sealing import MAX_PLAINTEXT, KeyRing
from protocol.link.station import LocalStation
from protocol.settings import Agreed, Settings

# A greeting cannot be told from its recording, so the answers to them are rationed.
_WELCOMES_TO_STRANGERS_PER_TICK = 16

# Sends one frame of the given kind, with our greeting, to a peer that is no neighbour yet.
Greet = Callable[[Neighbour, Kind, float], None]


class RandomSource(Protocol):
    """The engine's only randomness. numpy's Generator is one."""

    def random(self) -> float: ...

    def bytes(self, length: int, /) -> bytes: ...


@dataclass(slots=True)
class Arrival:
    """A frame that is authentic, fresh and new. It changes nothing until it is admitted."""

    frame: Frame
    appended: Any  # the field after the frame's own, if there is one
    address: Address
    nonce: int
    round_trip: float  # in ticks
    aside: piggyback.Piggyback | None = None
    echo_age: float = 0.0  # seconds since we sent the nonce that it echoes, at most


@dataclass(slots=True)
class Admission:
    neighbour: Neighbour
    in_order: bool  # False if a later frame has overtaken this one
    restarted: bool
    before: float | None  # when it was heard last


class Link:
    def __init__(
        self, settings: Settings, keys: Sequence[bytes], rng: RandomSource, now: float
    ) -> None:
        self.settings = settings
        self.greeting = settings.agreed()
        self.neighbours: Neighbours[Neighbour] = Neighbours(Neighbour)
        self.drops: Counter[Drop] = Counter()
        self.outbox: list[tuple[bytes, Address]] = []
        self.events: deque[Event] = deque()
        self.ticks = 0
        self.name = ""  # empty unless this node discloses it
        self._ring = KeyRing(keys, settings.name)
        self.run = run = int.from_bytes(rng.bytes(8))
        self._freshness = ReplayGuard(run, settings.tick)
        self.station = LocalStation(run, settings.tick)
        self.next_tick = now + rng.random() * settings.tick
        self._welcomed: set[Address] = set()

    @property
    def in_touch(self) -> bool:
        """A neighbour answers, or this node is the whole mesh."""
        if any(each.answering for each in self.neighbours):
            return True
        return self.settings.expected_nodes == 1 and not any(True for _ in self.neighbours)

    def set_keys(self, keys: Sequence[bytes]) -> None:
        self._ring = KeyRing(keys, self.settings.name)

    def keep_neighbours_in(self, table: Neighbours[Any]) -> None:
        """For a method with its own kind of neighbour, before any frame has come."""
        table.configure(each.address for each in self.neighbours)
        self.neighbours = table

    def advance(self, now: float) -> int:
        """The ticks that have passed since the last call."""
        if now < self.next_tick:
            return 0
        elapsed = 1 + int((now - self.next_tick) / self.settings.tick)
        self.next_tick += elapsed * self.settings.tick
        self.ticks += 1
        self._welcomed.clear()
        self._freshness.prune(now)
        self.station.twins.tick()
        self.station.review(self.neighbours)
        return elapsed

    def open(self, data: bytes, address: Address, now: float, greet: Greet) -> Arrival | None:
        """None for a first greeting, which is only answered. Raises BadFrame."""
        nonce, plaintext = self._ring.open(data)
        frame, appended, aside = frames.decode_whole(plaintext)
        if self._freshness.is_own(nonce):
            raise BadFrame(Drop.REPLAYED, "our own frame")
        echo_age = self._freshness.echo_age(frame.echo, now)
        if echo_age is None:
            if frame.greeting is None or frame.kind in (Kind.WELCOME, Kind.TELL, Kind.ERRAND):
                raise BadFrame(Drop.STALE)
            self._ration_welcome(address)
            greet(self._stranger(address, nonce, now), Kind.WELCOME, now)
            return None
        self._freshness.accept_once(nonce, now)
        if frame.greeting is not None and (differing := self._differences(frame.greeting)):
            if frame.kind == Kind.WELCOME:  # let the other end log it too
                greet(self._stranger(address, nonce, now), Kind.TELL, now)
            raise BadFrame(Drop.MISMATCH, "; ".join(differing))
        round_trip = max(echo_age / self.settings.tick - frame.held / HELD_STEPS_PER_TICK, 0)
        beside = piggyback.parse(aside)
        return Arrival(frame, appended, address, nonce, round_trip, beside, echo_age)

    def admit(self, arrival: Arrival, now: float, revives: bool = True) -> Admission:
        """Take the sender as a neighbour that answers, unless it is silent and `revives` is not
        set. Raises BadFrame if there is no room."""
        neighbour = self.neighbours.admit(arrival.address)
        before = neighbour.heard_at
        restarted = bool(neighbour.echo) and run_of(arrival.nonce) != run_of(neighbour.echo)
        in_order = neighbour.note_nonce(arrival.nonce, bool(arrival.frame.values), now)
        if in_order and (revives or not neighbour.silent):
            was_answering = neighbour.answering
            neighbour.heard_at = now
            neighbour.unanswered = PATIENCE + 1 if arrival.frame.kind == Kind.BYE else None
            if neighbour.answering != was_answering:
                self.events.append(NeighbourChanged(neighbour.address, neighbour.answering))
        neighbour.note_round_trip(arrival.round_trip)
        if in_order and arrival.frame.kind != Kind.WELCOME:  # which is sent with no memory of us
            neighbour.acquaintance.note_echo(int.from_bytes(arrival.frame.echo))
        if in_order and arrival.aside:
            transit = arrival.round_trip * self.settings.tick
            self.station.hear(neighbour, arrival.aside, self.neighbours, transit, now)
        return Admission(neighbour, in_order, restarted, before)

    def echo_for(self, neighbour: Neighbour, now: float) -> tuple[bytes, int]:
        """A frame's `echo` and `held`."""
        held = min((now - neighbour.echo_at) / self.settings.tick, FRESH_TICKS)
        echo = neighbour.echo.to_bytes(NONCE_BYTES) if neighbour.echo else b""
        return echo, int(held * HELD_STEPS_PER_TICK)

    def send(self, neighbour: Neighbour, frame: Frame, now: float, appended: Any = None) -> int:
        """Returns the frame's nonce."""
        nonce = self._freshness.next_nonce(now)
        plaintext, aside = self._encode(neighbour, frame, appended, now)
        self.station.note_sent(neighbour, aside, nonce, now)
        self.outbox.append((self._ring.seal(nonce, plaintext), neighbour.address))
        return nonce

    def send_errand(self, neighbour: Neighbour, appended: Any, now: float) -> int:
        """Returns the frame's nonce. It is never admitted, so never echoed, and has no aside."""
        nonce, (echo, held) = self._freshness.next_nonce(now), self.echo_for(neighbour, now)
        frame = Frame(Kind.ERRAND, echo, b"", held, 0, 0, bytes(DIGEST_BYTES), 0, 0)
        sealed = self._ring.seal(nonce, frames.encode(frame, appended))
        self.outbox.append((sealed, neighbour.address))
        return nonce

    def _encode(
        self, neighbour: Neighbour, frame: Frame, appended: Any, now: float
    ) -> tuple[bytes, tuple[Any, bytes] | None]:
        """An aside that does not fit waits for the next frame. A stranger gets none."""
        if self.neighbours.get(neighbour.address) is neighbour:
            expected, discloses = self.settings.expected_nodes, bool(self.name)
            for aside in self.station.asides_for(neighbour, expected, discloses, now):
                plaintext = frames.encode(frame, appended, piggyback.pack(*aside))
                if len(plaintext) <= MAX_PLAINTEXT:
                    return plaintext, aside
        return frames.encode(frame, appended), None

    def _stranger(self, address: Address, nonce: int, now: float) -> Neighbour:
        return self.neighbours.kind(address, False, echo=nonce, echo_at=now)

    def _ration_welcome(self, address: Address) -> None:
        crowded = len(self._welcomed) >= _WELCOMES_TO_STRANGERS_PER_TICK
        if address in self._welcomed or (crowded and address not in self.neighbours):
            raise BadFrame(Drop.GREETING_LIMIT)
        self._welcomed.add(address)

    def _differences(self, theirs: Agreed) -> list[str]:
        return [
            f"{key} is {ours!r} here and {theirs.get(key)!r} there"
            for key, ours in self.greeting.items()
            if theirs.get(key) != ours
        ]
