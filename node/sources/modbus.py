"""Registers of a Modbus TCP device. Only function codes 3 and 4 are ever sent."""

import logging
import math
import struct

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from node.config.devices import REGISTER_FORMATS, ModbusConfig, ModbusPoint
from node.errors import UserError
from node.sources.base import Reading, Source, scaled_line

# It logs each failed attempt, unthrottled; the sampler reports a failure once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

# Just inside the deadline, so that the error can say which request went unanswered.
_SHARE_OF_DEADLINE = 0.9
_EXCEPTIONS = {
    1: "illegal function; check table",
    2: "illegal address; check address and address_base",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no answer behind the gateway; check unit",
}


class ModbusSource(Source):
    def __init__(self, config: ModbusConfig) -> None:
        super().__init__()
        self._config = config
        self._client: AsyncModbusTcpClient | None = None

    async def read(self, round_number: int) -> Reading:
        config = self._config
        lines, raw = [], {}
        try:
            for point in config.points:
                registers = await self._registers(point)
                value = decode_registers(point, registers)
                lines.append(scaled_line(point, value))
                raw[point.id] = f"{' '.join(f'0x{word:04X}' for word in registers)} = {value:.9g}"
        except UserError as error:
            raise UserError(f"modbus {config.host}:{config.port}: {error}") from None
        return Reading(tuple(lines), raw=raw)

    async def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client is None or not self._client.connected:
            await self.close()
            # The library would retry for 12 s and back off for up to 300 s. We try once a poll.
            self._client = AsyncModbusTcpClient(
                self._config.host,
                port=self._config.port,
                timeout=self._config.deadline * _SHARE_OF_DEADLINE,
                retries=0,
                reconnect_delay=0,
            )
            if not await self._client.connect():
                raise UserError("cannot connect")
        return self._client

    async def _registers(self, point: ModbusPoint) -> list[int]:
        try:
            client = await self._connected()
            read = client.read_input_registers
            if point.table == "holding":
                read = client.read_holding_registers
            reply = await read(
                point.address - point.address_base, count=point.words, device_id=self._config.unit
            )
        except BaseException as error:
            # Hanging up, on cancellation too, keeps a late reply from answering the next request.
            await self.close()
            if isinstance(error, ModbusException):
                raise UserError(f"line {point.id!r}: no valid answer") from None
            raise
        if reply.isError():
            code = reply.exception_code
            raise UserError(
                f"line {point.id!r}: exception {code}, {_EXCEPTIONS.get(code, 'refused')}"
            )
        if len(reply.registers) != point.words:
            raise UserError(f"line {point.id!r}: {len(reply.registers)} of {point.words} registers")
        return list(reply.registers)


def decode_registers(point: ModbusPoint, registers: list[int]) -> float:
    words = registers if point.word_order == "big" else registers[::-1]
    bits = struct.pack(f">{len(words)}H", *words)
    (value,) = struct.unpack(">" + REGISTER_FORMATS[point.type], bits)
    if bits in point.sentinels() or not math.isfinite(value):
        raise UserError(f"line {point.id!r}: the device has no value (0x{bits.hex().upper()})")
    return float(value)
