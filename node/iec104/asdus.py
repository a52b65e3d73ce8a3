"""The few ASDUs that we read and write."""

import math
from collections.abc import Collection, Iterable
from datetime import UTC, datetime
from enum import IntEnum
from typing import Literal, NamedTuple

from hat.drivers import iec104
from hat.drivers.iec104.encoder import Encoder

END_OF_INITIALISATION, INTERROGATION, READ, TEST = 70, 100, 102, 107
BROADCAST = 65535
WHOLE_STATION = 20
HEADER_BYTES, IOA_BYTES = 6, 3
_TEST_BIT, _NEGATIVE_BIT, _SEQUENCE_BIT = 0x80, 0x40, 0x80
# Of positions and measurements, by type. The library reads some that are cut short as whole.
_ELEMENT_BYTES = {1: 1, 3: 1, 5: 2, 9: 3, 11: 3, 13: 5, 21: 2}
_WITHOUT_TAG = {30: 1, 31: 3, 32: 5, 34: 9, 35: 11, 36: 13}
_TAG_BYTES = 7
# The same with the short time tags of IEC 101, which 104 does not allow.
_SHORT_TAGGED = {2, 4, 6, 10, 12, 14}
_ENCODER = Encoder()

Kind = Literal["position", "normalised", "scaled", "float", "step"]
_KINDS: dict[type, Kind] = {
    iec104.SingleData: "position",
    iec104.DoubleData: "position",
    iec104.NormalizedData: "normalised",
    iec104.ScaledData: "scaled",
    iec104.FloatingData: "float",
    iec104.StepPositionData: "step",
}


class Cause(IntEnum):
    SPONTANEOUS = 3
    REQUESTED = 5
    ACTIVATION = 6
    CONFIRMED = 7
    TERMINATED = 10
    INTERROGATED = 20
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_STATION = 46
    UNKNOWN_OBJECT = 47


class AsduHeader(NamedTuple):
    type: int
    cause: int
    is_negative: bool
    is_test: bool
    originator: int
    station: int

    @property
    def is_refusal(self) -> bool:
        return self.is_negative or self.cause >= Cause.UNKNOWN_TYPE

    @property
    def is_answer(self) -> bool:
        """To a read or to any kind of interrogation, since outstations mix up those causes."""
        return self.cause == Cause.REQUESTED or Cause.INTERROGATED <= self.cause < 42


class Item(NamedTuple):
    kind: Kind
    number: float  # a position is numbered as a double point
    flags: tuple[str, ...]


class Report(NamedTuple):
    ioa: int
    item: Item
    tag: float | None  # in seconds, by the outstation's clock. NaN if it is there but invalid.


def header_of(asdu: bytes) -> AsduHeader | None:
    if len(asdu) < HEADER_BYTES:
        return None
    flags = bool(asdu[2] & _NEGATIVE_BIT), bool(asdu[2] & _TEST_BIT)
    return AsduHeader(asdu[0], asdu[2] & 0x3F, *flags, asdu[3], int.from_bytes(asdu[4:6], "little"))


def items_of(asdu: bytes) -> list[tuple[int, Item]]:
    return [(each.ioa, each.item) for each in reports_of(asdu)]


def reports_of(asdu: bytes) -> list[Report]:
    """None for other types. A ValueError means that some were lost.

    We cut the elements apart ourselves: the library takes a sequence to have one tag for all.
    """
    if asdu[0] in _SHORT_TAGGED:
        raise ValueError(f"an ASDU of type {asdu[0]}, which IEC 104 does not allow")
    plain = _WITHOUT_TAG.get(asdu[0], asdu[0])
    if plain not in _ELEMENT_BYTES:
        return []
    count, is_sequence = asdu[1] & ~_SEQUENCE_BIT, asdu[1] & _SEQUENCE_BIT
    size, tag_size = _ELEMENT_BYTES[plain], _TAG_BYTES * (plain != asdu[0])
    addresses = 1 if is_sequence else count
    if len(asdu) != HEADER_BYTES + addresses * IOA_BYTES + count * (size + tag_size):
        raise ValueError(f"an ASDU of type {asdu[0]} that had the wrong length")
    found, rest, ioa = [], asdu[HEADER_BYTES:], 0
    for place in range(count):
        ioa += 1
        if place < addresses:
            ioa, rest = int.from_bytes(rest[:IOA_BYTES], "little"), rest[IOA_BYTES:]
        element, tag, rest = rest[:size], rest[size : size + tag_size], rest[size + tag_size :]
        found.append(Report(ioa, _item(plain, element), _seconds(tag) if tag else None))
    return found


def _item(plain_type: int, element: bytes) -> Item:
    alone = bytes([plain_type, 1, Cause.SPONTANEOUS, 0, 1, 0, 1, 0, 0]) + element
    (message,) = _ENCODER.decode(alone)
    data = message.data
    quality = data.quality._asdict() if data.quality else {}
    flags = tuple(name.replace("_", " ") for name, is_set in quality.items() if is_set)
    flags += ("moving",) * getattr(data.value, "transient", False)
    return Item(_KINDS[type(data)], data.value.value + isinstance(data, iec104.SingleData), flags)


def _seconds(tag: bytes) -> float:
    """Of a CP56Time2a, with summer time taken off."""
    minute, hour, day, month, year = tag[2:]
    try:
        date = 2000 + (year & 0x7F), month & 0x0F, day & 0x1F
        moment = datetime(*date, hour & 0x1F, minute & 0x3F, tzinfo=UTC)
    except ValueError:
        return math.nan
    is_invalid, is_summer = minute >> 7, hour >> 7
    seconds = moment.timestamp() + int.from_bytes(tag[:2], "little") / 1000 - 3600 * is_summer
    return math.nan if is_invalid else seconds


def interrogation(station: int) -> bytes:
    cause = iec104.CommandReqCause.ACTIVATION
    question = iec104.InterrogationMsg(False, 0, station, WHOLE_STATION, False, cause)
    (asdu,) = _ENCODER.encode([question])
    return bytes(asdu)


def mirrored(asdu: bytes, cause: Cause, is_negative: bool, station: int) -> bytes:
    """A request as its own answer."""
    flags = asdu[2] & _TEST_BIT | _NEGATIVE_BIT * is_negative
    return asdu[:2] + bytes([flags | cause, asdu[3]]) + station.to_bytes(2, "little") + asdu[6:]


def data(
    points: Iterable[tuple[int, float | bool, Collection[str]]],
    cause: Cause,
    station: int,
    originator: int = 0,
) -> list[bytes]:
    """Each point is an object address, a short float or a single point, and its flags."""
    messages = []
    for ioa, value, flags in points:
        quality = "invalid" in flags, "not topical" in flags, False, False
        if isinstance(value, bool):
            body = iec104.SingleData(iec104.SingleValue(value), iec104.IndicationQuality(*quality))
        else:
            measured = iec104.MeasurementQuality(*quality, False)
            body = iec104.FloatingData(iec104.FloatingValue(value), measured)
        why = iec104.DataResCause(cause)
        messages.append(iec104.DataMsg(False, originator, station, ioa, body, None, why))
    return list(map(bytes, _ENCODER.encode(messages)))
