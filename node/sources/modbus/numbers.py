"""The number in a point's registers."""

import math
import struct

from node.sources.base.quality import BadValue
from node.sources.modbus.config import REGISTER_FORMATS, ModbusPoint

# SunSpec's range. It marks an exponent that is not implemented with -32768.
_LARGEST_EXPONENT = 10
# No meter resolves less than the first. Any reports its flows within the other two.
_VANISHING, _ORDINARY = 1e-9, (1e-3, 1e10)
_ORDERS = ("big", "little")


def decode_registers(point: ModbusPoint, registers: list[int]) -> float:
    bits = _bits(registers, point.word_order, point.byte_order or "big")
    value = _number(point, bits)
    if bits in point.sentinels() or not math.isfinite(value):
        raise BadValue(f"line {point.id!r}: the device has no value (0x{bits.hex().upper()})")
    if 0 < abs(value) < _VANISHING and point.byte_order is None:
        _refuse_if_swapped(point, registers, value)
    return value


def decode_exponent(point: ModbusPoint, register: int) -> int:
    exponent = int.from_bytes(_bits([register], "big", point.byte_order or "big"), signed=True)
    if abs(exponent) > _LARGEST_EXPONENT:
        raise BadValue(f"line {point.id!r}: its exponent is {exponent}; check exponent_address")
    return exponent


def _bits(registers: list[int], word_order: str, byte_order: str) -> bytes:
    words = registers if word_order == "big" else registers[::-1]
    return struct.pack(f"{'>' if byte_order == 'big' else '<'}{len(words)}H", *words)


def _number(point: ModbusPoint, bits: bytes) -> float:
    (value,) = struct.unpack(">" + REGISTER_FORMATS[point.type], bits)
    return float(point.sign_bit - value if point.sign_bit and value & point.sign_bit else value)


def _refuse_if_swapped(point: ModbusPoint, registers: list[int], value: float) -> None:
    others = [
        f'{other:.6g} with word_order = "{words}" and byte_order = "{within}"'
        for words in _ORDERS
        for within in _ORDERS
        if _ORDINARY[0]
        < abs(other := _number(point, _bits(registers, words, within)))
        < _ORDINARY[1]
    ]
    if others:
        raise BadValue(
            f"line {point.id!r}: {value:.2g} is no meter's reading; it would be "
            f"{', or '.join(others)}; set byte_order to say which is right"
        )
