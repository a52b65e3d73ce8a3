"""The paper's estimator: R_CF as the ratio of two sums, each read from exponential minima."""

import hashlib
import math
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocol.errors import Drop
from protocol.gossip.estimators import lifetimes
from protocol.gossip.estimators.lifetimes import Lifetimes
from protocol.gossip.estimators.slots import EMPTY, Floats, Slots, Ticks, estimate_sum, samples_for
from protocol.link.fields import require
from protocol.link.frames import DIGEST_BYTES, PAYLOAD_BYTES
from protocol.metric import Contribution
from protocol.result.estimate import Estimate

_SLOT_BYTES = 8  # value, slot number, TTL
_SLOTS_PER_PIECE = PAYLOAD_BYTES // _SLOT_BYTES

SlotValues = tuple[NDArray[np.intp], Floats, Ticks]


@dataclass(frozen=True, slots=True)
class VectorLayout:
    """Where each sum lives in the vector.

    The two power sums are interleaved, so that a datagram carries both halves of a draw.
    """

    samples: int

    @property
    def counting(self) -> int:
        return min(max(self.samples, 128), 512)

    @property
    def size(self) -> int:
        return 2 * self.samples + self.counting + 1

    @property
    def power(self) -> slice:
        return slice(0, 2 * self.samples, 2)

    @property
    def weighted(self) -> slice:
        return slice(1, 2 * self.samples, 2)

    @property
    def count(self) -> slice:
        return slice(2 * self.samples, -1)

    @property
    def missing(self) -> slice:
        """One slot, filled only by nodes that have no reading."""
        return slice(-1, None)

    def draw(
        self,
        contribution: Contribution | None,
        rng: np.random.Generator,
        replacing: Floats | None = None,
    ) -> Floats:
        own = np.full(self.size, EMPTY)
        if contribution is None:
            own[self.missing] = samples_for(rng.standard_exponential(1), 1.0)
            return own
        # One draw for both sums makes their errors partly cancel in the ratio.
        shared = rng.standard_exponential(self.samples)
        own[self.power] = samples_for(shared, contribution.p_mw)
        own[self.weighted] = samples_for(shared, contribution.weighted)
        own[self.count] = samples_for(rng.standard_exponential(self.counting), 1.0)
        if replacing is not None and replacing[self.count][0] != EMPTY:
            own[self.count] = replacing[self.count]  # still one node: nothing to retract there
        return own

    def estimate(self, vector: Floats) -> Estimate:
        power, weighted = vector[self.power], vector[self.weighted]
        total_mw = estimate_sum(power)
        r_cf = estimate_sum(weighted) / total_mw if total_mw else None
        return Estimate(
            r_cf=r_cf,
            r_cf_stderr=None if r_cf is None else r_cf * _relative_stderr(power, weighted),
            total_mw=total_mw,
            nodes=estimate_sum(vector[self.count]),
            nodes_relative_stderr=1 / math.sqrt(self.counting - 2),
            readings_missing=bool(vector[self.missing][0] != EMPTY),
        )


def _relative_stderr(power: Floats, weighted: Floats) -> float:
    """The delta method on paired minima, which accounts for the shared draws."""
    paired = np.isfinite(power) & np.isfinite(weighted)
    if paired.sum() < 2:
        return 0.0
    a, b = np.abs(power[paired], dtype=np.float64), np.abs(weighted[paired], dtype=np.float64)
    return float(np.std(a / a.mean() - b / b.mean(), ddof=1)) / math.sqrt(len(a))


def _columns(piece: bytes) -> SlotValues:
    count = len(piece) // _SLOT_BYTES
    return (
        np.frombuffer(piece, "<u2", count, 4 * count).astype(np.intp),
        np.frombuffer(piece, "<f4", count),
        np.frombuffer(piece, "<i2", count, 6 * count),
    )


class Sums:
    divisible = True

    def __init__(self, samples: int, lifetime: int, rng: np.random.Generator) -> None:
        self.layout = VectorLayout(samples)
        self.revision = 0
        self._lifetime = lifetime
        self._rng = rng
        self._digest = (-1, b"")
        self.start_round()

    def start_round(self) -> None:
        self.slots = Slots(self.layout.size, self._lifetime)
        self.revision += 1

    def offer(self, contribution: Contribution | None) -> None:
        self._replace_own(self.layout.draw(contribution, self._rng, replacing=self.slots.own))

    def withdraw(self) -> None:
        self._replace_own(np.full(self.layout.size, EMPTY))

    def age(self, ticks: int) -> bool:
        changed, abandoned = self.slots.age(ticks)
        self.revision += changed
        return abandoned

    def oldest(self) -> int:
        return self._lifetime - int(self.slots.ttl.min())

    def ownership(self) -> tuple[int, int]:
        filled = self.slots.values != EMPTY
        return int((filled & (self.slots.values == self.slots.own)).sum()), int(filled.sum())

    def digest(self) -> bytes:
        if self._digest[0] != self.revision:
            hashed = hashlib.sha256(self._wire_values().data).digest()
            self._digest = (self.revision, hashed[:DIGEST_BYTES])
        return self._digest[1]

    def estimate(self) -> Estimate:
        return self.layout.estimate(self.slots.values)

    def blank_view(self) -> Floats:
        return np.full(self.layout.size, EMPTY)

    def matching_view(self) -> Floats:
        return self.slots.values.copy()

    def differences(self, view: Floats) -> list[bytes]:
        differing = (self.slots.values != view).nonzero()[0]
        if not len(differing):
            return []
        columns = (
            self._wire_values()[differing],
            differing.astype("<u2"),
            self.slots.ttl[differing].astype("<u2"),
        )
        return [
            b"".join([column[start : start + _SLOTS_PER_PIECE].tobytes() for column in columns])
            for start in range(0, len(differing), _SLOTS_PER_PIECE)
        ]

    def delivered(self, piece: bytes, view: Floats) -> None:
        where, values, _ = _columns(piece)
        view[where] = np.minimum(view[where], values)

    def parse(self, piece: bytes) -> SlotValues:
        require(piece and not len(piece) % _SLOT_BYTES, Drop.MALFORMED, "values")
        where, values, ttl = _columns(piece)
        is_in_order = (where[1:] > where[:-1]).all()
        require(is_in_order and where[-1] < self.layout.size, Drop.MALFORMED, "slot numbers")
        require(values.min() > -EMPTY and values.all(), Drop.BAD_VALUE)  # NaN fails the first test
        require(ttl.min() >= 1 and ttl.max() <= self._lifetime, Drop.BAD_TTL)
        return where, values, ttl

    def merge(self, values: SlotValues, view: Floats, transit: int) -> None:
        where, heard, ttl = values
        view[where] = heard
        self.revision += self.slots.absorb(where, heard, ttl, transit)

    def lifetimes(self) -> list[bytes]:
        return lifetimes.pack(self.slots.ttl, self._lifetime, self._checksum)

    def refresh(self, heard: Lifetimes, transit: int) -> None:
        stop = heard.start + len(heard.ttl)
        if stop <= self.layout.size and heard.checksum == self._checksum(heard.start, stop):
            ttl = self.slots.ttl[heard.start : stop]
            positive = self.slots.values[heard.start : stop] > 0
            np.maximum(ttl, (heard.ttl - transit) * positive, out=ttl)

    def _replace_own(self, own: Floats) -> None:
        self.slots.replace_own(own)
        self.revision += 1

    def _checksum(self, start: int, stop: int) -> int:
        return zlib.crc32(self._wire_values()[start:stop].data)

    def _wire_values(self) -> Floats:
        return self.slots.values.astype("<f4", copy=False)
