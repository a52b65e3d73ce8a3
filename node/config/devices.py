"""Sources that are field equipment, under one import path."""

from node.config.modbus import REGISTER_FORMATS, ModbusConfig, ModbusPoint
from node.config.mqtt import MqttConfig, MqttPoint
from node.config.points import P, Point, Points, Port

__all__ = [
    "REGISTER_FORMATS",
    "ModbusConfig",
    "ModbusPoint",
    "MqttConfig",
    "MqttPoint",
    "P",
    "Point",
    "Points",
    "Port",
]
