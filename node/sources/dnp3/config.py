"""A DNP3 source's config."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from node.sources.base.points import Points, Port
from node.sources.base.stations import StationConfig, StationPoint

# Those above are reserved, or broadcast.
_LinkAddress = Annotated[int, Field(ge=0, le=65519)]
_Index = Annotated[int, Field(ge=0, le=65535)]


class Dnp3Point(StationPoint):
    outstation_address: _LinkAddress | None = None
    index: _Index
    breaker_index: _Index | None = None
    breaker_type: Literal["single", "double"] = "single"


class Dnp3Config(StationConfig):
    kind: Literal["dnp3"]
    port: Port = 20000
    master_address: _LinkAddress = 1
    outstation_address: _LinkAddress | None = None
    variation: Literal[1, 2, 5, 6] = 5
    points: Points[Dnp3Point]

    @model_validator(mode="after")
    def _points_can_be_found(self) -> Self:
        self.check_points("outstation_address", "index", "breaker_index")
        return self
