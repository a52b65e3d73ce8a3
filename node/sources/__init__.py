"""Measurement sources. Each kind is imported only by a node that uses it."""

from collections.abc import Callable
from typing import TypeVar

from node.config.modbus import ModbusConfig
from node.config.mqtt import MqttConfig
from node.config.sources import (
    CombinedConfig,
    FileConfig,
    Measured,
    PushConfig,
    SeriesConfig,
    SourceConfig,
)
from node.config.stations import Dnp3Config, Iec104Config, StationPoint
from node.errors import needs_extra
from node.sources.base import PointSource, Source

_Station = TypeVar("_Station", Iec104Config, Dnp3Config)


def open_source(measured: Measured) -> Source:
    """Makes no connection yet; the first read does."""
    if measured.source is None:
        from node.sources.inline import InlineSource

        return InlineSource(measured.lines)
    return _open(measured.source)


def _open(config: SourceConfig) -> PointSource:
    match config:
        case FileConfig():
            from node.sources.file import FileSource

            return FileSource(config)
        case SeriesConfig():
            from node.sources.series import SeriesSource

            return SeriesSource(config)
        case PushConfig():
            from node.sources.push import PushSource

            return PushSource(config)
        case ModbusConfig():
            with needs_extra("a modbus source"):
                from node.sources.modbus import ModbusSource

            return ModbusSource(config)
        case MqttConfig():
            with needs_extra("an mqtt source"):
                from node.sources.mqtt import MqttSource

            return MqttSource(config)
        case Iec104Config():
            with needs_extra("an iec104 source"):
                from node.sources.iec104 import Iec104Source

            return _one_for_each_host(config, Iec104Source)
        case Dnp3Config():
            with needs_extra("a dnp3 source"):
                from node.sources.dnp3 import Dnp3Source

            return _one_for_each_host(config, Dnp3Source)
        case CombinedConfig():
            shared = {"deadline": config.deadline, "implausible_above": config.implausible_above}
            parts = [_open(part.model_copy(update=shared)) for part in config.parts]
            return _combined(config, parts)


def _one_for_each_host(config: _Station, kind: Callable[[_Station], PointSource]) -> PointSource:
    points_at: dict[tuple[str | None, int], list[StationPoint]] = {}
    for point in config.points:
        address = point.host or config.host, point.port or config.port
        points_at.setdefault(address, []).append(point)
    parts = [
        kind(config.model_copy(update={"host": host, "port": port, "points": points}))
        for (host, port), points in points_at.items()
    ]
    return _combined(config, parts)


def _combined(config: SourceConfig, parts: list[PointSource]) -> PointSource:
    from node.sources.combined import CombinedSource

    return CombinedSource(config, parts)
