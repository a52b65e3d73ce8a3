"""Configs of the sources that speak a substation's protocols: IEC 60870-5-104 and DNP3."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from node.config.fields import Host, Seconds
from node.config.points import Point, Points, Port
from node.config.policy import SourcePolicy

# 0 is not used, and 65535 is everyone.
CommonAddress = Annotated[int, Field(ge=1, le=65534)]
ObjectAddress = Annotated[int, Field(ge=1, le=(1 << 24) - 1)]
# Those above are reserved, or broadcast.
_LinkAddress = Annotated[int, Field(ge=0, le=65519)]
_Index = Annotated[int, Field(ge=0, le=65535)]


class StationPoint(Point):
    host: Host | None = None
    port: Port | None = None
    breaker_inverted: bool = False


class Iec104Point(StationPoint):
    common_address: CommonAddress | None = None
    ioa: ObjectAddress
    breaker_ioa: ObjectAddress | None = None


class Dnp3Point(StationPoint):
    outstation_address: _LinkAddress | None = None
    index: _Index
    breaker_index: _Index | None = None
    breaker_type: Literal["single", "double"] = "single"


class StationConfig(SourcePolicy):
    host: Host | None = None
    timeout: Seconds = 15.0
    accept_substituted: bool = False


class Iec104Config(StationConfig):
    kind: Literal["iec104"]
    port: Port = 2404
    common_address: CommonAddress | None = None
    keep_alive: Annotated[float, Field(ge=0.05, le=3600)] = 2.0
    interrogate: Annotated[float, Field(ge=0.05, le=1e6)] = 60.0
    points: Points[Iec104Point]

    @model_validator(mode="after")
    def _points_can_be_found(self) -> Self:
        _check_points(self, "common_address", "ioa", "breaker_ioa")
        return self


class Dnp3Config(StationConfig):
    kind: Literal["dnp3"]
    port: Port = 20000
    master_address: _LinkAddress = 1
    outstation_address: _LinkAddress | None = None
    variation: Literal[1, 2, 5, 6] = 5
    points: Points[Dnp3Point]

    @model_validator(mode="after")
    def _points_can_be_found(self) -> Self:
        _check_points(self, "outstation_address", "index", "breaker_index")
        return self


def _check_points(config: Iec104Config | Dnp3Config, station: str, item: str, breaker: str) -> None:
    seen: dict[tuple[object, ...], str] = {}
    for point in config.points:
        place = []
        for key in ("host", "port", station):
            own, shared = getattr(point, key), getattr(config, key)
            if own is None and shared is None:
                raise ValueError(f"{key} is required, here or on the point {point.id!r}")
            place.append(shared if own is None else own)
        other = seen.setdefault((*place, getattr(point, item)), point.id)
        if other != point.id:
            raise ValueError(f"the points {other!r} and {point.id!r} have the same {item}")
        unused = point.model_fields_set & {"breaker_inverted", "breaker_type"}
        if unused and getattr(point, breaker) is None:
            raise ValueError(f"point {point.id!r}: {min(unused)} has no effect without {breaker}")
