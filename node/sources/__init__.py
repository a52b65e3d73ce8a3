"""Measurement sources. Each kind is imported only by a node that uses it."""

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
from node.errors import needs_extra
from node.sources.base import PointSource, Source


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
        case CombinedConfig():
            from node.sources.combined import CombinedSource

            shared = {"deadline": config.deadline, "implausible_above": config.implausible_above}
            parts = [_open(part.model_copy(update=shared)) for part in config.parts]
            return CombinedSource(config, parts)
