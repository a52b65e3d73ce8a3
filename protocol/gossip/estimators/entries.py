"""Census entries: their order, their bytes, and the estimate that a set of them gives."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from protocol.errors import Drop
from protocol.link.fields import require
from protocol.link.frames import PAYLOAD_BYTES
from protocol.result.estimate import Estimate

# In place of P: the node has no reading, or has left.
NO_READING, GONE = -1.0, -2.0
# Wide enough for any grid, narrow enough that no weight or square can overflow.
MIN_DRAW, MIN_MW, MAX_MW, MAX_R_N = 2.0**-100, 1e-9, 1e12, 1e40
CONTENT = struct.Struct("<QIfdd")
_WITH_TTL = struct.Struct(CONTENT.format + "H")
_PER_PIECE = PAYLOAD_BYTES // _WITH_TTL.size


class Entry(NamedTuple):
    """Of two entries with one tag, the greater is the newer."""

    tag: int
    version: int
    draw: float
    p_mw: float
    r_n: float


Timed = tuple[Entry, int]  # with a TTL
Rank = tuple[float, float, int]


def by_power(entry: Entry) -> Rank:
    """E / P, with idle nodes last."""
    return (entry.draw / entry.p_mw if entry.p_mw > 0 else math.inf), entry.draw, entry.tag


def by_draw(entry: Entry) -> Rank:
    return entry.draw, 0.0, entry.tag


def counting_size(k: int) -> int:
    """Entries kept by E alone. A sample that favours large P would count nodes badly."""
    return min(k, 512)


def pack(timed: Sequence[Timed]) -> list[bytes]:
    rows = [_WITH_TTL.pack(*entry, ttl) for entry, ttl in timed]
    return [b"".join(rows[start : start + _PER_PIECE]) for start in range(0, len(rows), _PER_PIECE)]


def parse(piece: bytes, lifetime: int) -> list[Timed]:
    require(piece and not len(piece) % _WITH_TTL.size, Drop.MALFORMED, "entries")
    timed = []
    for tag, version, draw, p_mw, r_n, ttl in _WITH_TTL.iter_unpack(piece):
        valid_power = MIN_MW <= p_mw <= MAX_MW or p_mw in (0, NO_READING, GONE)
        require(valid_power and MIN_DRAW <= draw < math.inf and 0 <= r_n <= MAX_R_N, Drop.BAD_VALUE)
        require(0 < ttl <= lifetime, Drop.BAD_TTL)
        timed.append((Entry(tag, version, draw, p_mw, r_n), ttl))
    return timed


def estimate(held: Iterable[Entry], k: int) -> Estimate:
    """Exact up to k readings. Above that, each is weighted by its chance of being kept."""
    entries = list(held)
    readings = sorted((each for each in entries if each.p_mw >= 0), key=by_power)
    exact = len(readings) <= k
    cut = math.inf if exact else by_power(readings[k])[0]
    sample = [(each, -math.expm1(-each.p_mw * cut)) for each in readings[:k] if each.p_mw]
    total_mw = math.fsum(each.p_mw / chance for each, chance in sample)
    r_cf = stderr = None
    if total_mw:
        r_cf = math.fsum(each.p_mw * each.r_n / chance for each, chance in sample) / total_mw
        errors = ((each.p_mw * (each.r_n - r_cf) / chance, chance) for each, chance in sample)
        variance = math.fsum((1 - chance) * error**2 for error, chance in errors)
        stderr = math.sqrt(variance) / total_mw
    nodes, nodes_stderr = float(len(readings)), 0.0
    if not exact:
        size = counting_size(k)
        first_left_out = sorted(each.draw for each in readings)[size]
        nodes = max(k + 1, size / -math.expm1(-first_left_out))
        nodes_stderr = 1 / math.sqrt(size - 1)
    some_lack_a_reading = len(readings) < len(entries)
    return Estimate(r_cf, stderr, total_mw, nodes, nodes_stderr, some_lack_a_reading, exact)
