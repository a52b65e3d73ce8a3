"""The [iec104] table: serving results to a control room."""

from ipaddress import ip_address, ip_network
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from node.network.addresses import ip_version, parse_address
from node.schema.fields import ListenAddress
from node.schema.tls import ServerTlsKeys
from node.sources.iec104.config import TLS_PORT, CommonAddress


def _network(text: str) -> str:
    try:
        ip_network(text)
    except ValueError:
        raise ValueError(f"{text!r} is not like 192.0.2.7 or 192.0.2.0/24") from None
    return text


class OutstationConfig(ServerTlsKeys):
    listen: ListenAddress = "127.0.0.1:2404"
    masters: Annotated[list[Annotated[str, AfterValidator(_network)]], Field(min_length=1)] = Field(
        default_factory=lambda: ["127.0.0.0/8", "::1"]
    )
    common_address: CommonAddress = 1
    first_ioa: Annotated[int, Field(ge=1, le=(1 << 24) - 100)] = 1

    def allows(self, host: str) -> bool:
        address = ip_address(host.partition("%")[0])
        return any(address in ip_network(each) for each in self.masters)

    @model_validator(mode="before")
    @classmethod
    def _tls_has_its_own_port(cls, data: Any) -> Any:
        has_tls = isinstance(data, dict) and data.get("tls")
        return {"listen": f"127.0.0.1:{TLS_PORT}"} | data if has_tls else data

    @model_validator(mode="after")
    def _masters_are_named_beyond_loopback(self) -> Self:
        host = parse_address(self.listen)[0]
        is_loopback = ip_address(host).is_loopback if ip_version(host) else host == "localhost"
        if not (is_loopback or "masters" in self.model_fields_set):
            raise ValueError("listen is not on loopback, so list the addresses of the masters")
        return self
