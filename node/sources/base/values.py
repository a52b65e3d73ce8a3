"""From the values that sources hold to a node's lines: quality, scale, limits, plausibility."""

import contextlib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from node.errors import UserError
from node.schema.fields import MAX_MW
from node.sources.base.points import Point, serving_ids
from node.system import clock
from protocol.link.ends import DatedTelemetry
from protocol.metric import NO_TELEMETRY, Line, Telemetry

Word = str | bool | int

# 192 is OPC's good. Its neighbours, 193 to 219, mark clamped or hand-entered values.
_GOOD = {
    "good", "goodnonspecific", "good192", "ok", "okay", "valid", "true", "yes", "y", "1", "192",
    "normal", "success", "healthy", "measured", "actual", "online", "connected",
    "on", "closed", "active", "inservice", "energized", "energised", "live",
}  # fmt: skip
_BAD = re.compile(
    r"(bad|uncertain|invalid|questionable|suspect|stale|fail|fault|error|comm).*"
    r"|false|no|n|nok|not(good|ok|valid|topical|connected)|offline|disconnected|lost|old|estimated"
)
# These describe the line and not the meter, so a flow of exactly zero bears them out.
_SWITCHED_OFF = {"open", "tripped", "outofservice", "deenergized", "deenergised"}
_NO_ALERT = {"", "0", "false", "no", "n", "none"}
# Protection trips a line long before this, so more is most likely a wrong unit or address.
SUSPECT_LOADING = 2
# An open line's meter shows noise and charging current, but not this share of the limit.
_MOST_ON_AN_OPEN_LINE = 0.1
# The clock that stamps a value may be this far ahead of ours.
CLOCK_LEAD_SECONDS = 60
_USUAL_NO_VALUES = {999, 999.9, 9999, 9999.9, 99999, 32767, 32768, 65535}


class BadValue(UserError):
    """The input is well formed, and says or shows that a value must not be used."""


def normalised(word: object) -> str:
    text = str(word).strip("\0 \t\r\n\"'").casefold()
    with contextlib.suppress(ValueError):
        return str(int(text, 16)) if text.startswith("0x") else f"{float(text):.15g}"
    return re.sub(r"[\s_(),:-]+", "", text)


def is_known_bad(word: object) -> bool:
    return bool(_BAD.fullmatch(normalised(word)))


def means_switched_off(word: object) -> bool:
    return normalised(word) in _SWITCHED_OFF


def position_of(word: object) -> float | None:
    """Of a switch: 1 if it is closed, and 0 if it is open."""
    return {"closed": 1, "on": 1, "true": 1, "open": 0, "off": 0, "false": 0}.get(normalised(word))


def raises_no_alert(word: object) -> bool:
    """For a flag such as `questionable`, which is set when something is wrong."""
    return normalised(word) in _NO_ALERT


def quality_problem(name: str, word: object, good: Sequence[Word] | None) -> str | None:
    """`good` replaces our own list, since where 0 is good, 1 is not."""
    if normalised(word) in (_GOOD if good is None else map(normalised, good)):
        return None
    shown = str(word)[:40]
    if re.fullmatch(r"\d\.\d+e\+\d+", shown):
        shown = normalised(word)
    if is_known_bad(word):
        return f"its {name} is {shown!r}"
    return (
        f"its {name} is {shown!r}, which is not known as good; "
        "if it is, list the good values in the source's good_quality"
    )


def amperes_as_mw(amperes: float, voltage_kv: float) -> float:
    """Three phases, at a power factor of 1."""
    return math.sqrt(3) * voltage_kv * amperes / 1000


def out_of_range(line: Line) -> str | None:
    if not abs(line.flow_mw) <= MAX_MW:
        return f"flow_mw is {line.flow_mw:g}, which no line carries; check the unit"
    if not 0 < line.limit_mw <= MAX_MW:
        return f"limit_mw is {line.limit_mw:g}; give the line's rating, above 0, in MW"
    return None


@dataclass(frozen=True)
class Value:
    number: float  # before the point's scale and sign
    origin: str  # the device or the row, for messages
    taken_at: float = field(default_factory=clock.now)
    raw: str | None = None
    limit_mw: float | None = None  # if the source gives that as well
    note: str | None = None
    unit: str | None = None  # MW, MVA or A, if it is another's limit and the source says
    despite: float = 0.0  # what the meter shows, if an open breaker has made the number 0
    beside: Telemetry = NO_TELEMETRY  # from the same row of a table


@dataclass(frozen=True)
class Reading:
    """All of a node's lines. There is no partial reading: a missing line would skew R_n."""

    lines: tuple[Line, ...]
    taken_at: float = field(default_factory=clock.now)  # of its oldest part
    raw: Mapping[str, str] = field(default_factory=dict)  # by line, before any scaling
    notes: tuple[str, ...] = ()  # what was assumed
    oldest: str | None = None  # which part that is
    times: Mapping[str, float] = field(default_factory=dict)  # by line, if they can differ
    implausible: tuple[Line, ...] = ()  # in the rest of a failed reading, to tell a wrong scale by
    telemetry: Mapping[str, DatedTelemetry] = field(default_factory=dict)  # by line

    def taken_by_line(self) -> dict[str, float]:
        return {line.id: self.times.get(line.id, self.taken_at) for line in self.lines}


class SomeValues(BadValue):
    """Some points have failed. The message is the first one's, and `rest` holds the others."""

    def __init__(self, message: str, rest: Mapping[str, Value]) -> None:
        super().__init__(message)
        self.rest = rest


class SomeLines(BadValue):
    """The same for lines. `rest` is no reading, but the far ends may make it one."""

    def __init__(self, message: str, rest: Reading) -> None:
        super().__init__(message)
        self.rest = rest


class _Implausible(BadValue):
    def __init__(self, message: str, line: Line) -> None:
        super().__init__(message)
        self.line = line


def whole(found: Mapping[str, Value | str]) -> dict[str, Value]:
    """Text says why a point has no value. Raises SomeValues if any has none."""
    good = {name: value for name, value in found.items() if isinstance(value, Value)}
    for value in found.values():
        if isinstance(value, str):
            raise SomeValues(value, good)
    return good


def refuse_if_short(reading: Reading, paired: Collection[str], expected: int = 0) -> None:
    """A table without points may lose a row. One that only has other names for them is whole."""
    given = {line.id for line in reading.lines}
    lacking = [line_id for line_id in paired if line_id not in given]
    if lacking and len(given) < max(len(paired), expected):
        raise SomeLines(f"the source lacks the line {lacking[0]!r}, which far_ends lists", reading)


def reading_of(
    points: Sequence[Point],
    values: Mapping[str, Value],
    implausible_above: float,
    failure: str | None = None,
) -> Reading:
    """A value that no point describes is a row of a table, with its own limit.

    Raises SomeLines if a line fails, or if `failure` says that some values have.
    """
    described, serving = {point.id: point for point in points}, serving_ids(points)
    lines, raw, times, implausible = [], {}, {}, []
    aging: dict[str, Value] = {}
    for name, value in values.items():
        point = described.get(name)
        if name in serving or (failure and point and not point.serving_ids <= values.keys()):
            continue
        try:
            lines.append(_line(name, value, described, values, implausible_above))
        except UserError as error:
            failure = failure or str(error)
            implausible += [error.line] if isinstance(error, _Implausible) else []
            continue
        parts = {name: value}
        if point and point.limit_point and not point.limit_max_age:
            parts[point.limit_point] = values[point.limit_point]
        aging |= parts
        times[name] = min(each.taken_at for each in parts.values())
        if value.raw is not None:
            raw[name] = value.raw
    reading = Reading(())
    if lines:
        oldest = min(aging, key=lambda name: aging[name].taken_at)
        notes = tuple(dict.fromkeys(value.note for value in values.values() if value.note))
        where = f"{oldest!r} from {aging[oldest].origin}"
        reading = Reading(tuple(lines), aging[oldest].taken_at, raw, notes, where, times)
    if failure:
        raise SomeLines(failure, replace(reading, implausible=tuple(implausible)))
    return reading


def _line(
    name: str,
    value: Value,
    points: Mapping[str, Point],
    values: Mapping[str, Value],
    implausible_above: float,
) -> Line:
    point = points.get(name)
    flow = value.number * (point.scale * point.sign if point else 1)
    line = Line(name, flow, _limit(point, value, points, values), *(point.buses if point else ()))
    if problem := out_of_range(line) or _implausible(line, value, implausible_above):
        raise _Implausible(f"{value.origin}: line {name!r}: {problem}", line)
    if point and abs(value.despite * point.scale) > _MOST_ON_AN_OPEN_LINE * line.limit_mw:
        raise BadValue(
            f"{value.origin}: line {name!r}: its breaker is open, but its meter shows "
            f"{value.despite * point.scale:g} MW; check which breaker is named, and its sense"
        )
    return line


def _limit(
    point: Point | None, value: Value, points: Mapping[str, Point], values: Mapping[str, Value]
) -> float:
    if point is None or not point.has_limit:
        return value.limit_mw or 0.0
    limit = point.limit_mw or point.limit_a or 0.0
    if name := point.limit_point:
        rating = values[name]
        if point.limit_max_age and clock.now() - rating.taken_at > point.limit_max_age:
            raise UserError(
                f"{rating.origin}: line {point.id!r}: its limit is older than limit_max_age"
            )
        if rating.unit and (rating.unit == "A") != bool(point.voltage_kv):
            raise UserError(
                f"{rating.origin}: line {point.id!r}: its limit is in {rating.unit}; "
                "give the line voltage_kv if, and only if, that is amperes"
            )
        limit = rating.number * points[name].scale * points[name].sign
        if limit <= 0 or rating.number in (32767, 65535):
            raise BadValue(
                f"{rating.origin}: line {point.id!r}: {name!r} gives {rating.number:g}, "
                "which is no limit"
            )
    return amperes_as_mw(limit, point.voltage_kv) if point.voltage_kv else limit


def _implausible(line: Line, value: Value, above: float) -> str | None:
    loading = abs(line.flow_mw) / line.limit_mw
    if not above or loading <= min(above, SUSPECT_LOADING):
        return None
    if loading > above:
        return (
            f"{line.flow_mw:g} MW is implausible, at over {above:g} times its limit of "
            f"{line.limit_mw:g} MW; check unit, scale and limit, or raise implausible_above"
        )
    if any(math.isclose(abs(value.number), each, rel_tol=1e-7) for each in _USUAL_NO_VALUES):
        return (
            f"{value.number:g} is implausible: over twice its limit, and a usual mark for no value"
        )
    return None
