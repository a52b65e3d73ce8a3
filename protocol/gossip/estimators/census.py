"""The census estimator: nodes gossip whole entries, and keep those with the smallest E / P."""

import hashlib
import math
import zlib

import numpy as np
from numpy.typing import NDArray

from protocol.gossip.estimators import entries, lifetimes
from protocol.gossip.estimators.entries import NO_READING, Entry, Timed, by_draw, by_power
from protocol.gossip.estimators.lifetimes import Lifetimes
from protocol.link.frames import DIGEST_BYTES
from protocol.metric import Contribution
from protocol.result.estimate import Estimate

# The version of each tag that a neighbour holds.
Versions = dict[int, int]

_NO_CUT: entries.Rank = (math.inf, math.inf, 0)
# Past this many, old versions are left to the TTL.
_SHELF_SIZE = 10_000


class Census:
    divisible = False

    def __init__(self, samples: int, lifetime: int, rng: np.random.Generator) -> None:
        self.k = samples
        self.revision = 0
        self._lifetime = lifetime
        self._rng = rng
        self._now = 0
        self._in_order: list[Entry] | None = None
        self.start_round()

    def start_round(self) -> None:
        self.own: Entry | None = None
        self._held: dict[int, Entry] = {}
        self._expires: dict[int, int] = {}
        # New versions that have no place among the held, kept to displace the old ones.
        self._shelf: dict[int, tuple[Entry, int]] = {}
        self._changed(loosened=True)

    def offer(self, contribution: Contribution | None) -> None:
        if contribution is None:
            self._replace_own(NO_READING, 0.0)
        elif contribution.p_mw < entries.MIN_MW:
            self._replace_own(0.0, 0.0)
        else:
            self._replace_own(contribution.p_mw, min(contribution.r_n, entries.MAX_R_N))

    def withdraw(self) -> None:
        self._replace_own(entries.GONE, 0.0)

    def held(self) -> list[Entry]:
        """In the order of their tags, which is the same on every node."""
        if self._in_order is None:
            self._trim()
            self._in_order = sorted(self._held.values())
            self._tags = [each.tag for each in self._in_order]
            self._content = b"".join([entries.CONTENT.pack(*each) for each in self._in_order])
            self._digest = hashlib.sha256(self._content).digest()[:DIGEST_BYTES]
        return self._in_order

    def age(self, ticks: int) -> bool:
        self._now += ticks
        self._vouch_for_own()
        for tag in [tag for tag, (_, expires) in self._shelf.items() if expires <= self._now]:
            del self._shelf[tag]
        expired = [tag for tag, expires in self._expires.items() if expires <= self._now]
        for tag in expired:
            del self._held[tag], self._expires[tag]
            self._changed(loosened=True)
        return bool(expired)

    def oldest(self) -> int:
        self.held()
        fresh = self._now + self._lifetime
        return fresh - min(self._expires.values(), default=fresh)

    def ownership(self) -> tuple[int, int]:
        filled = len(self.held())
        return int(bool(self.own and self._held.get(self.own.tag) == self.own)), filled

    def digest(self) -> bytes:
        self.held()
        return self._digest

    def estimate(self) -> Estimate:
        return entries.estimate(self.held(), self.k)

    def blank_view(self) -> Versions:
        return {}

    def matching_view(self) -> Versions:
        return {each.tag: each.version for each in self.held()}

    def differences(self, view: Versions) -> list[bytes]:
        lacking = [each for each in self.held() if view.get(each.tag, -1) < each.version]
        # These go first, to make room for what takes their place.
        timed = [
            (entry, expires - self._now)
            for entry, expires in self._shelf.values()
            if self._may_displace(entry, view)
        ]
        timed += [(each, self._expires[each.tag] - self._now) for each in lacking]
        return entries.pack(timed)

    def delivered(self, piece: bytes, view: Versions) -> None:
        for entry, _ in self.parse(piece):
            view[entry.tag] = max(view.get(entry.tag, 0), entry.version)

    def parse(self, piece: bytes) -> list[Timed]:
        return entries.parse(piece, self._lifetime)

    def merge(self, values: list[Timed], view: Versions, transit: int) -> None:
        for entry, ttl in values:
            view[entry.tag] = entry.version
            if ttl > transit and not (self.own and entry.tag == self.own.tag):
                self._take(entry, self._now + ttl - transit)
        if len(view) > 4 * self.k + _SHELF_SIZE:  # a view is rebuilt by the next exchange
            view.clear()

    def lifetimes(self) -> list[bytes]:
        self.held()
        ttl = (self._expiries(self._tags) - self._now).astype(np.int16)
        return lifetimes.pack(ttl, self._lifetime, self._checksum)

    def refresh(self, heard: Lifetimes, transit: int) -> None:
        stop = heard.start + len(heard.ttl)
        if stop <= len(self.held()) and heard.checksum == self._checksum(heard.start, stop):
            tags = self._tags[heard.start : stop]
            theirs = heard.ttl.astype(np.int64) + (self._now - transit)
            later = np.maximum(self._expiries(tags), theirs)
            self._expires.update(zip(tags, later.tolist(), strict=True))

    def _expiries(self, tags: list[int]) -> NDArray[np.int64]:
        return np.fromiter(map(self._expires.__getitem__, tags), np.int64, len(tags))

    def _may_displace(self, shelved: Entry, view: Versions) -> bool:
        if shelved.tag in view:
            return view[shelved.tag] < shelved.version
        # Our goodbye goes to everyone, because we will not be here to send it when it is needed.
        return shelved is self.own and shelved.p_mw == entries.GONE

    def _replace_own(self, p_mw: float, r_n: float) -> None:
        if self.own:
            self.own = self.own._replace(version=self.own.version + 1, p_mw=p_mw, r_n=r_n)
        else:
            # A restart draws a new tag. Settling keeps it from being counted beside the old one.
            draw = max(float(np.float32(self._rng.standard_exponential())), entries.MIN_DRAW)
            self.own = Entry(int.from_bytes(self._rng.bytes(8)), 0, draw, p_mw, r_n)
        self._vouch_for_own()

    def _vouch_for_own(self) -> None:
        if self.own:
            self._take(self.own, self._now + self._lifetime)

    def _take(self, entry: Entry, expires: int) -> None:
        tag = entry.tag
        known = self._held.get(tag)
        if known == entry:
            self._expires[tag] = max(self._expires[tag], expires)
            return
        if (known and known > entry) or (tag in self._shelf and self._shelf[tag][0] > entry):
            return
        if known:
            del self._held[tag], self._expires[tag]
            self._changed(loosened=True)
        if self._has_place_for(entry):
            self._held[tag], self._expires[tag] = entry, expires
            self._shelf.pop(tag, None)
            self._changed(loosened=False)
        else:
            self._shelve(entry, expires)

    def _has_place_for(self, entry: Entry) -> bool:
        if entry.p_mw < 0:
            return entry.p_mw == NO_READING and by_draw(entry) < self._missing_cut
        return by_power(entry) < self._power_cut or by_draw(entry) < self._draw_cut

    def _shelve(self, entry: Entry, expires: int) -> None:
        if entry.version and (len(self._shelf) < _SHELF_SIZE or entry.tag in self._shelf):
            self._shelf[entry.tag] = entry, expires

    def _changed(self, loosened: bool) -> None:
        """Sorting waits until the content is needed, so a long message costs one sort."""
        self.revision += 1
        self._in_order = None
        if loosened:
            self._power_cut = self._draw_cut = self._missing_cut = _NO_CUT

    def _trim(self) -> None:
        """Keep one more than is used of each ranking: the first one left out sets the weights."""
        self._vouch_for_own()  # there may be room for it again
        readings = [each for each in self._held.values() if each.p_mw >= 0]
        missing = [each for each in self._held.values() if each.p_mw < 0]
        self._missing_cut = min(map(by_draw, missing), default=_NO_CUT)
        dropped = [each for each in missing if by_draw(each) > self._missing_cut]
        if len(readings) > self.k:
            self._power_cut = sorted(map(by_power, readings))[self.k]
            self._draw_cut = sorted(map(by_draw, readings))[entries.counting_size(self.k)]
            dropped += [
                each
                for each in readings
                if by_power(each) > self._power_cut and by_draw(each) > self._draw_cut
            ]
        for entry in dropped:
            self._shelve(self._held.pop(entry.tag), self._expires.pop(entry.tag))

    def _checksum(self, start: int, stop: int) -> int:
        size = entries.CONTENT.size
        return zlib.crc32(self._content[start * size : stop * size])
