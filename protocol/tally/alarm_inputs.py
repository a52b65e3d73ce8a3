"""What a wave gathers for the alarm alone, and its form on the wire."""

import struct
from typing import Any, NamedTuple

from protocol.errors import Drop
from protocol.link import piggyback
from protocol.link.fields import LARGEST, check_counts, fields, records, require
from protocol.link.pairing import UNCHECKED_BITS
from protocol.result.power import Parting, Transfer
from protocol.settings import Thresholds
from protocol.tally.islands import MAX_PIECES, Piece, Pieces

_INCOMPLETE, _UNSURE = 1, 2
_POWERS, _PIECE, _BIT = map(struct.Struct, (">ff", ">QIf", ">H"))
_BITMAP_BYTES = UNCHECKED_BITS // 8


class AlarmInputs(NamedTuple):
    transfer: Transfer = Transfer()
    unchecked: int = 0  # a bit for each paired line end whose meter nobody has heard
    thresholds: Thresholds | None = None  # the strictest, if some neighbours differ
    pieces: Pieces = Pieces()  # in an echo
    parting: Parting = Parting()  # in a result
    is_whole: bool = True  # no earlier release has added to the totals, or passed them on

    def plus(self, other: "AlarmInputs") -> "AlarmInputs":
        if other is NO_INPUTS:
            return self
        ours, theirs = self.thresholds, other.thresholds
        return AlarmInputs(
            Transfer(*(a + b for a, b in zip(self.transfer, other.transfer, strict=True))),
            self.unchecked | other.unchecked,
            ours.stricter(theirs) if ours else theirs,
            self.pieces.plus(other.pieces),
            is_whole=self.is_whole and other.is_whole,
        )

    def final(self) -> "AlarmInputs":
        """Rounded as the wire would, so that the starter shows what the others do."""
        parting = self.pieces.parting()
        transfer, apart = (_powers(_pack_powers(*x[:2])) for x in (self.transfer, parting))
        parting = Parting(*apart, parting.is_sure)
        return self._replace(transfer=Transfer(*transfer), pieces=Pieces(), parting=parting)


NO_INPUTS = AlarmInputs()
DROPPED = AlarmInputs(is_whole=False)


def pack(inputs: AlarmInputs, suspected: bytes) -> tuple[Any, ...]:
    """Trailing fields that are empty, as they mostly are, are left out."""
    pieces, parting = inputs.pieces, inputs.parting
    listed = (pieces.own, *pieces.others) if any(pieces.own) or pieces.others else ()
    packed = [
        _INCOMPLETE * (not inputs.is_whole) | _UNSURE * (not (pieces.is_sure and parting.is_sure)),
        _pack_powers(*inputs.transfer),
        b"".join(_PIECE.pack(*each[:2], min(each.transfer_mw, LARGEST / 2)) for each in listed),
        _pack_bits(inputs.unchecked),
        suspected,
        _pack_powers(*parting[:2]) if parting.apart_mw else b"",
        inputs.thresholds or b"",
    ]
    while packed[-1] == b"":
        packed.pop()
    return tuple(packed)


def parse(packed: Any) -> tuple[AlarmInputs, Any]:
    """With the field that `pack` was given as `suspected`, unchecked."""
    flags, transfer = fields(packed, 2)
    pieces, bits, suspected, apart, thresholds = (*packed[2:], *[b""] * 5)[:5]
    check_counts(flags)
    own, *others = [*map(Piece._make, records(pieces, _PIECE, 1 + MAX_PIECES))] or [Piece()]
    require(all(0 <= each.transfer_mw <= LARGEST for each in (own, *others)), Drop.BAD_VALUE)
    is_sure = not flags & _UNSURE
    inputs = AlarmInputs(
        Transfer(*_powers(transfer)),
        _parse_bits(bits),
        None if thresholds == b"" else piggyback.parse_thresholds(thresholds),
        Pieces(own, tuple(others), is_sure),
        Parting(*_powers(apart), is_sure),
        not flags & _INCOMPLETE,
    )
    return inputs, suspected


def _pack_powers(one: float, other: float) -> bytes:
    return _POWERS.pack(min(one, LARGEST / 2), min(other, LARGEST / 2))


def _powers(packed: Any) -> tuple[float, float]:
    ((one, other),) = records(packed, _POWERS, 1) or [(0.0, 0.0)]
    require(0 <= one <= LARGEST and 0 <= other <= LARGEST, Drop.BAD_VALUE)
    return one, other


def _pack_bits(bits: int) -> bytes:
    """Their places, or the whole bitmap where that is no longer."""
    if _BIT.size * bits.bit_count() >= _BITMAP_BYTES:
        return bits.to_bytes(_BITMAP_BYTES)
    packed = b""
    while bits:
        packed += _BIT.pack(place := bits.bit_length() - 1)
        bits ^= 1 << place
    return packed


def _parse_bits(packed: Any) -> int:
    places = {place for (place,) in records(packed, _BIT, _BITMAP_BYTES // _BIT.size)}
    if len(packed) == _BITMAP_BYTES:
        return int.from_bytes(packed)
    require(max(places, default=0) < UNCHECKED_BITS, Drop.BAD_VALUE)
    return sum(1 << place for place in places)
