"""The value in one MQTT message."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

from node.sources.base.values import (
    CLOCK_LEAD_SECONDS,
    Word,
    is_known_bad,
    position_of,
    quality_problem,
)
from node.sources.mqtt.config import MqttPoint

MAX_PAYLOAD_BYTES = 64 * 1024
# As seconds this is the year 5138; as milliseconds, 1973. So on for micro- and nanoseconds.
_LATEST_SECONDS = 1e11
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_INDEX = re.compile(r"\[(\d+)\]|(\d+)(?=[.\[]|$)", re.ASCII)
_SELECTOR = re.compile(r"\[([^=\]]+)=([^\]]*)\]")
_USUAL_QUALITY_KEYS = {"q", "quality", "qual", "valid", "validity"}
_ABSENT = object()


class FieldAbsent(ValueError):
    """The message is sound, and says nothing about this point."""


def parse_payload(
    point: MqttPoint, payload: bytes, wall_time: float, good: Sequence[Word] | None = None
) -> tuple[float, float | None]:
    """The value and, if it has a timestamp, its age. A ValueError says why there is no value."""
    if point.field is None:
        text = text_of(payload)
        if text.startswith(("{", "[")):
            raise ValueError("the payload is JSON; name the value in it with field")
        return _value(point, text), None
    document = _document(payload)
    holder, found = _find(document, point.field)
    for each in _on_the_way(document, point.field) if found is _ABSENT else [holder]:
        _check_quality(point, document, each, good, has_value=found is not _ABSENT)
    if found is _ABSENT:
        kind = FieldAbsent if isinstance(document, dict | list) else ValueError
        raise kind(f"the payload has no field {point.field!r}")
    value = _value(point, found)
    if point.timestamp_field is None:
        return value, None
    return value, age_of(_moment(field_of(payload, point.timestamp_field)), wall_time)


def _value(point: MqttPoint, found: Any) -> float:
    position = position_of(found) if point.is_switch else None
    return _number(found) if position is None else position


def age_of(stamp: float, wall_time: float) -> float:
    if stamp - wall_time > CLOCK_LEAD_SECONDS:
        raise ValueError("its timestamp is in the future; check the clocks")
    return max(wall_time - stamp, 0)


def stamp_of(point: MqttPoint, payload: bytes, wall_time: float) -> float | None:
    """None unless it has one that can be believed."""
    if point.timestamp_field is None:
        return None
    try:
        age_of(stamp := _moment(field_of(payload, point.timestamp_field)), wall_time)
    except ValueError:
        return None
    return stamp


def casts_doubt(point: MqttPoint, payload: bytes, good: Sequence[Word] | None) -> bool:
    """Where the absent value would be, there is something like a quality, and it is not good."""
    if point.quality_field is not None or point.field is None:
        return False
    return any(
        key.casefold() in _USUAL_QUALITY_KEYS and quality_problem(key, word, good)
        for holder in _on_the_way(_document(payload), point.field)
        if isinstance(holder, dict)
        for key, word in holder.items()
    )


def text_of(payload: bytes) -> str:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"the payload is over {MAX_PAYLOAD_BYTES} bytes")
    # Publishers written in C often send their string's closing NUL.
    if not (text := payload.decode("utf-8-sig", errors="replace").rstrip("\0").strip()):
        raise ValueError("the payload is empty")
    return text


def field_of(payload: bytes, path: str) -> Any:
    if (found := _find(_document(payload), path)[1]) is _ABSENT:
        raise ValueError(f"the payload has no field {path!r}")
    return found


@lru_cache(maxsize=1)  # one message may hold many lines
def _document(payload: bytes) -> Any:
    text = text_of(payload)
    try:
        return json.loads(payload if "\0" in text else text)  # the first is UTF-16
    except (ValueError, RecursionError):
        raise ValueError("the payload is not JSON") from None


def _find(document: Any, path: str) -> tuple[Any, Any]:
    """What holds the value, and the value. A dot may part two keys or belong to one."""
    for child, rest in _children(document, path):
        found = _find(child, rest.removeprefix(".")) if rest else (document, child)
        if found[1] is not _ABSENT:
            return found
    return None, _ABSENT


def _on_the_way(document: Any, path: str) -> Iterator[Any]:
    yield document
    for child, rest in _children(document, path):
        yield from _on_the_way(child, rest.removeprefix("."))


def _children(document: Any, path: str) -> list[tuple[Any, str]]:
    if isinstance(document, dict):
        ends = [i for i, char in enumerate(path + ".") if char in ".["]
        return [(document[path[:end]], path[end:]) for end in ends if path[:end] in document]
    if not isinstance(document, list):
        return []
    if index := _INDEX.match(path):
        place = int(index[1] or index[2])
        return [(each, path[index.end() :]) for each in document[place : place + 1]]
    if selector := _SELECTOR.match(path):
        key, wanted = selector.groups()
        matching = [e for e in document if isinstance(e, dict) and str(e.get(key)) == wanted]
        return [(each, path[selector.end() :]) for each in matching[-1:]]  # the latest of a batch
    return []


def _check_quality(
    point: MqttPoint, document: Any, holder: Any, good: Sequence[Word] | None, has_value: bool
) -> None:
    if point.quality_field:
        word = _find(document, point.quality_field)[1]
        if word is _ABSENT:
            if has_value:
                raise ValueError(f"the payload has no field {point.quality_field!r}")
        elif problem := quality_problem("quality", word, good):
            raise ValueError(problem)
    elif point.quality_field is None and isinstance(holder, dict):
        # Unasked, only plain words count, since a number under "q" is often reactive power.
        for key, word in holder.items():
            if key.casefold() in _USUAL_QUALITY_KEYS and is_known_bad(word):
                raise ValueError(
                    f"its {key} is {str(word)[:40]!r}; "
                    'if that is no quality, set quality_field = ""'
                )


def _number(value: Any) -> float:
    text = str(value).replace("\u2212", "-").rstrip("\0").strip()
    if len(text) > 2 and text[0] == text[-1] == '"':
        text = text[1:-1].strip()
    if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text)):
        advice = "; name one element, as in v[0]" if isinstance(value, list) else ""
        raise ValueError(f"{str(value)[:40]!r} is not a number{advice}")
    return number


def _moment(value: Any) -> float:
    try:
        seconds = _number(value)
    except ValueError:
        return _iso_moment(str(value))
    for _ in ("milli", "micro", "nano"):
        if seconds > _LATEST_SECONDS:
            seconds /= 1000
    return seconds


def _iso_moment(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise ValueError(f"the timestamp {text[:40]!r} is not Unix time or ISO with a zone")
    return moment.timestamp()
