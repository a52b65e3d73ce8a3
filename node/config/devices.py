"""Sources that are field equipment: Modbus devices and MQTT brokers."""

import contextlib
import struct
from typing import Annotated, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from node.config.fields import (
    MAX_LINES,
    FilePath,
    Host,
    Limit,
    LineId,
    Model,
    Seconds,
    distinct_ids,
)
from node.config.policy import SourcePolicy


class Point(Model):
    """One line's flow in a device or broker: MW leaving the node = value * scale * sign."""

    id: LineId
    limit_mw: Limit
    scale: Annotated[float, Field(gt=0)] = 1.0
    sign: Literal[1, -1] = 1


P = TypeVar("P", bound=Point)
Points = Annotated[list[P], Field(min_length=1, max_length=MAX_LINES), AfterValidator(distinct_ids)]
Port = Annotated[int, Field(ge=1, le=65535)]
# As the struct module spells them.
REGISTER_FORMATS = {
    "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q",
    "float32": "f", "float64": "d",
}  # fmt: skip


class ModbusPoint(Point):
    table: Literal["holding", "input"]
    address: int
    # No default: manuals count from 0 or from 1, and the register next door reads just as well.
    address_base: Literal[0, 1]
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "float32", "float64"]
    word_order: Literal["big", "little"] = "big"
    no_value: list[int | float] = Field(default_factory=list)

    @property
    def words(self) -> int:
        return struct.calcsize(">" + REGISTER_FORMATS[self.type]) // 2

    def sentinels(self) -> list[bytes]:
        """Each as its bits. Manuals give the value (-32768) or the bit pattern (0x8000)."""
        found = []
        for value in self.no_value:
            spellings = []
            with contextlib.suppress(struct.error, OverflowError):
                spellings.append(struct.pack(">" + REGISTER_FORMATS[self.type], value))
            if (
                isinstance(value, int)
                and 1 << (16 * self.words - 2) <= value < 1 << 16 * self.words
            ):
                spellings.append(value.to_bytes(2 * self.words))
            if not spellings:
                raise ValueError(f"no_value {value} does not fit the type {self.type}")
            found += spellings
        return found

    @model_validator(mode="after")
    def _fits(self) -> Self:
        last = 65536 + self.address_base - self.words
        if not self.address_base <= self.address <= last:
            raise ValueError(f"address must be from {self.address_base} to {last}")
        self.sentinels()
        return self


class ModbusConfig(SourcePolicy):
    kind: Literal["modbus"]
    host: Host
    port: Port = 502
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    points: Points[ModbusPoint]


class MqttPoint(Point):
    topic: Annotated[str, Field(min_length=1, max_length=1000)]
    field: str | None = None
    timestamp_field: str | None = None

    @model_validator(mode="after")
    def _names_one_value(self) -> Self:
        if set(self.topic) & {"+", "#", "\0"}:
            raise ValueError("a topic must name one line, so it cannot hold + or #")
        if self.timestamp_field and not self.field:
            raise ValueError("timestamp_field needs field, the name of the value beside it")
        return self


class MqttConfig(SourcePolicy):
    kind: Literal["mqtt"]
    host: Host
    port: Port | None = None
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    cert_key_file: FilePath | None = None
    username: str | None = None
    password_file: FilePath | None = None
    retained_max_age: Seconds = 60.0
    points: Points[MqttPoint]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key, needed in _MQTT_NEEDS.items():
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} has no effect unless {needed} is set")
        return self


_MQTT_NEEDS = {
    "ca_file": "tls", "cert_file": "tls", "cert_key_file": "cert_file", "password_file": "username",
}  # fmt: skip
