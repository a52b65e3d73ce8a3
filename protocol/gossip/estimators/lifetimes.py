"""TTLs on the wire without the values that they belong to.

A piece covers a run of positions and carries a checksum of the content there, so that it
applies only where both ends hold the same thing. It holds ages (T - TTL), which are small
and deflate to about half a byte each.
"""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocol.errors import BadFrame, Drop
from protocol.link.fields import require

_HEADER = struct.Struct("<HBI")  # first position, bytes per age, checksum
# Leaves room in a frame for the header and for ages that do not deflate at all.
_RAW_BYTES = 896
_RAW_DEFLATE = -9
_AGE_TYPES = {1: "u1", 2: "<u2"}


@dataclass(frozen=True, slots=True)
class Lifetimes:
    start: int
    checksum: int
    ttl: NDArray[np.int16]


def pack(ttl: NDArray[np.int16], lifetime: int, checksum: Callable[[int, int], int]) -> list[bytes]:
    ages = lifetime - ttl
    width = 1 if ages.max(initial=0) < 256 else 2
    raw = ages.astype(_AGE_TYPES[width])
    step = _RAW_BYTES // width
    pieces = []
    for start in range(0, len(raw), step):
        run = raw[start : start + step]
        deflater = zlib.compressobj(1, zlib.DEFLATED, _RAW_DEFLATE, 4, zlib.Z_HUFFMAN_ONLY)
        header = _HEADER.pack(start, width, checksum(start, start + len(run)))
        pieces.append(header + deflater.compress(run.data) + deflater.flush())
    return pieces


def parse(piece: bytes, lifetime: int) -> Lifetimes:
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    try:
        start, width, checksum = _HEADER.unpack_from(piece)
        raw = inflater.decompress(piece[_HEADER.size :], _RAW_BYTES + 1)
        ages = np.frombuffer(raw, _AGE_TYPES[width])
    except (struct.error, zlib.error, KeyError, ValueError):
        raise BadFrame(Drop.MALFORMED, "lifetimes") from None
    require(inflater.eof and 0 < len(raw) <= _RAW_BYTES, Drop.MALFORMED, "lifetimes")
    require(int(ages.max()) < lifetime, Drop.BAD_TTL)
    return Lifetimes(start, checksum, lifetime - ages.astype(np.int16))
