"""The value in one MQTT message."""

import json
import math
from datetime import datetime
from typing import Any

from node.config.devices import MqttPoint

MAX_PAYLOAD_BYTES = 64 * 1024
# A publisher's clock may be this far ahead of ours.
_CLOCK_LEAD_SECONDS = 60
# As seconds this is the year 5138; as milliseconds, 1973.
_MILLISECONDS_FROM = 1e11


def parse_payload(point: MqttPoint, payload: bytes, wall_time: float) -> tuple[float, float | None]:
    """The value and, if it has a timestamp, its age. A ValueError says why there is no value."""
    if not payload.strip():
        raise ValueError("the payload is empty")
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"the payload is over {MAX_PAYLOAD_BYTES} bytes")
    if point.field is None:
        return _number(payload.decode("utf-8-sig", errors="replace")), None
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        raise ValueError("the payload is not JSON") from None
    value = _number(_field(document, point.field))
    if point.timestamp_field is None:
        return value, None
    age = wall_time - _moment(_field(document, point.timestamp_field))
    if age < -_CLOCK_LEAD_SECONDS:
        raise ValueError("its timestamp is in the future; check the clocks")
    return value, max(age, 0)


def _field(document: Any, path: str) -> Any:
    for key in path.split("."):
        if not isinstance(document, dict) or key not in document:
            raise ValueError(f"the payload has no field {path!r}")
        document = document[key]
    return document


def _number(value: Any) -> float:
    try:
        number = float(str(value).replace("\u2212", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{str(value)[:40]!r} is not a number")
    return number


def _moment(value: Any) -> float:
    try:
        seconds = _number(value)
        return seconds / 1000 if seconds > _MILLISECONDS_FROM else seconds
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(str(value))
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise ValueError(f"the timestamp {str(value)[:40]!r} is not Unix time or ISO with a zone")
    return moment.timestamp()
