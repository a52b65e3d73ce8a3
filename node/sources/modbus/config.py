"""A Modbus source's config."""

import contextlib
import struct
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from node.schema.fields import Host
from node.sources.base.points import Point, Points, Port
from node.sources.base.source import SourceModel

# As the struct module spells them.
REGISTER_FORMATS = {
    "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q",
    "float32": "f", "float64": "d",
    "sign_magnitude16": "H", "sign_magnitude32": "I", "sign_magnitude64": "Q",
}  # fmt: skip
MAX_REGISTERS = 125
_Unit = Annotated[int, Field(ge=0, le=255)]
_Pause = Annotated[float, Field(ge=0, le=3600)]


class ModbusPoint(Point):
    host: Host | None = None
    port: Port | None = None
    unit: _Unit | None = None
    table: Literal["holding", "input"]
    address: int
    # No default: manuals count from 0 or from 1, and the register next door reads just as well.
    address_base: Literal[0, 1]
    type: Literal[
        "int16", "uint16", "int32", "uint32", "int64", "float32", "float64",
        "sign_magnitude16", "sign_magnitude32", "sign_magnitude64",
    ]  # fmt: skip
    word_order: Literal["big", "little"] = "big"
    byte_order: Literal["big", "little"] | None = None  # None is big, until a value belies that
    exponent_address: int | None = None
    no_value: list[int | float] = Field(default_factory=list)

    @property
    def words(self) -> int:
        return struct.calcsize(">" + REGISTER_FORMATS[self.type]) // 2

    @property
    def sign_bit(self) -> int:
        """Zero unless the type is sign and magnitude."""
        return 1 << 16 * self.words - 1 if self.type.startswith("sign_magnitude") else 0

    def sentinels(self) -> list[bytes]:
        """Each as its bits. Manuals give the value (-32768) or the bit pattern (0x8000)."""
        found = []
        for value in self.no_value:
            spellings = []
            stored = self.sign_bit - value if -self.sign_bit < value < 0 else value
            with contextlib.suppress(struct.error, OverflowError):
                spellings.append(struct.pack(">" + REGISTER_FORMATS[self.type], stored))
            bits = 16 * self.words
            if isinstance(value, int) and 1 << (16 * self.words - 2) <= value < 1 << bits:
                spellings.append(value.to_bytes(2 * self.words))
            if not spellings:
                raise ValueError(f"no_value {value} does not fit the type {self.type}")
            found += spellings
        return found

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for key, words in (("address", self.words), ("exponent_address", 1)):
            address, last = getattr(self, key), 65536 + self.address_base - words
            if address is not None and not self.address_base <= address <= last:
                raise ValueError(f"{key} must be from {self.address_base} to {last}")
        if self.exponent_address in range(self.address, self.address + self.words):
            raise ValueError("exponent_address lies within the value itself")
        self.sentinels()
        return self


class ModbusConfig(SourceModel):
    kind: Literal["modbus"]
    host: Host | None = None
    port: Port = 502
    unit: _Unit = 1
    framing: Literal["tcp", "rtu"] = "tcp"
    connect_pause: _Pause = 0.0
    request_pause: _Pause = 0.0
    hang_up: bool = False
    max_gap: Annotated[int, Field(ge=0, le=MAX_REGISTERS)] = 0
    max_registers: Annotated[int, Field(ge=1, le=MAX_REGISTERS)] = MAX_REGISTERS
    points: Points[ModbusPoint]

    @model_validator(mode="after")
    def _every_point_has_a_host(self) -> Self:
        for point in self.points:
            if not (point.host or self.host):
                raise ValueError(f"host is required, here or on the point {point.id!r}")
        return self
