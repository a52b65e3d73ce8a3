"""Measurement sources. Each kind is imported only by a node that uses it."""

from node.config.devices import ModbusConfig, MqttConfig
from node.config.sources import FileConfig, Measured, PushConfig, SeriesConfig
from node.errors import needs_extra
from node.sources.base import Source


def open_source(measured: Measured) -> Source:
    """Makes no connection yet; the first read does."""
    match measured.source:
        case None:
            from node.sources.inline import InlineSource

            return InlineSource(measured.lines)
        case FileConfig() as file:
            from node.sources.file import FileSource

            return FileSource(file)
        case SeriesConfig() as series:
            from node.sources.series import SeriesSource

            return SeriesSource(series)
        case PushConfig():
            from node.sources.push import PushSource

            return PushSource()
        case ModbusConfig() as modbus:
            with needs_extra("a modbus source"):
                from node.sources.modbus import ModbusSource

            return ModbusSource(modbus)
        case MqttConfig() as mqtt:
            with needs_extra("an mqtt source"):
                from node.sources.mqtt import MqttSource

            return MqttSource(mqtt)
