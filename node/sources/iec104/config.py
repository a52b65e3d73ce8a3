"""An IEC 60870-5-104 source's config."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from node.schema.fields import Host, TlsKeys
from node.sources.base.points import Points, Port
from node.sources.base.stations import StationConfig, StationPoint

TLS_PORT = 19998
# 0 is not used, and 65535 is everyone.
CommonAddress = Annotated[int, Field(ge=1, le=65534)]
ObjectAddress = Annotated[int, Field(ge=1, le=(1 << 24) - 1)]


class Iec104Point(StationPoint):
    common_address: CommonAddress | None = None
    ioa: ObjectAddress
    breaker_ioa: ObjectAddress | None = None


class Iec104Config(StationConfig, TlsKeys):
    kind: Literal["iec104"]
    port: Port = 2404
    server_name: Host | None = None  # in its certificate, if that is not the host
    common_address: CommonAddress | None = None
    keep_alive: Annotated[float, Field(ge=0.05, le=3600)] = 2.0
    interrogate: Annotated[float, Field(ge=0.05, le=1e6)] = 60.0
    points: Points[Iec104Point]

    @model_validator(mode="before")
    @classmethod
    def _tls_has_its_own_port(cls, data: Any) -> Any:
        return {"port": TLS_PORT} | data if isinstance(data, dict) and data.get("tls") else data

    @model_validator(mode="after")
    def _points_can_be_found(self) -> Self:
        if self.server_name and not self.tls:
            raise ValueError("server_name has no effect unless tls is set")
        self.check_points("common_address", "ioa", "breaker_ioa")
        return self
