"""One daemon's config file."""

from collections import Counter
from collections.abc import Sequence
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AliasChoices, Field, model_validator

from node.config.mesh import MeshConfig
from node.network.addresses import ip_version, parse_address
from node.schema import fields
from node.schema.fields import MAX_LINES, FilePath, LineId, ListenAddress, Model, Name, PeerAddress
from node.schema.files import read_toml, validate
from node.sources.iec104.config import TLS_PORT, CommonAddress
from node.sources.registry import Measured
from node.system.text import MIB
from protocol.link.neighbours import MAX_CONFIGURED
from protocol.link.pairing import MAX_SHARED_LINES, FarEnd

MAX_CONFIG_BYTES = MIB
NEIGHBOURS = AliasChoices("neighbours", "neighbors")


def _network(text: str) -> str:
    try:
        ip_network(text)
    except ValueError:
        raise ValueError(f"{text!r} is not like 192.0.2.7 or 192.0.2.0/24") from None
    return text


def _is_loopback(listen: str) -> bool:
    host = parse_address(listen)[0]
    return ip_address(host).is_loopback if ip_version(host) else host == "localhost"


class OutstationConfig(fields.ServerTlsKeys):
    """The [iec104] table: serving results to a control room."""

    listen: ListenAddress = "127.0.0.1:2404"
    masters: Annotated[list[Annotated[str, AfterValidator(_network)]], Field(min_length=1)] = Field(
        default_factory=lambda: ["127.0.0.0/8", "::1"]
    )
    common_address: CommonAddress = 1
    first_ioa: Annotated[int, Field(ge=1, le=(1 << 24) - 100)] = 1
    blackout: bool = False  # serve its points before there has been one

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
        if not (_is_loopback(self.listen) or "masters" in self.model_fields_set):
            raise ValueError("listen is not on loopback, so list the addresses of the masters")
        return self


class FarEndConfig(Model):
    id: LineId
    node: Name
    their_lines: Annotated[int, Field(ge=1, le=MAX_LINES)]
    their_id: LineId | None = None
    their_bus: fields.BusName | None = None

    def far_end(self, bus: str = "") -> FarEnd:
        their_bus = self.their_bus or ""
        return FarEnd(self.id, self.node, self.their_lines, self.their_id, their_bus, bus)


def _consistent(far_ends: list[FarEndConfig]) -> list[FarEndConfig]:
    fields.distinct_ids(far_ends)
    shared = Counter(each.node for each in far_ends)
    lines_of = {each.node: each.their_lines for each in far_ends}
    there = Counter((each.node, each.their_id or each.id) for each in far_ends)
    for each in far_ends:
        node, count = each.node, shared[each.node]
        if each.their_lines != lines_of[node]:
            raise ValueError(
                f"{node!r} has both {each.their_lines} and {lines_of[node]} as their_lines; "
                "give the number of all its lines"
            )
        if count > each.their_lines:
            given = each.their_lines
            raise ValueError(f"{count} lines lead to {node!r}, but their_lines is {given}")
        if count > MAX_SHARED_LINES:
            raise ValueError(f"{count} lines lead to {node!r}; the limit is {MAX_SHARED_LINES}")
        if there[node, each.their_id or each.id] > 1:
            raise ValueError(f"two lines end at {each.their_id or each.id!r} of {node!r}")
    return far_ends


FarEnds = Annotated[list[FarEndConfig], Field(max_length=MAX_LINES), AfterValidator(_consistent)]


def check_against(name: str, far_ends: Sequence[FarEndConfig], ids: Sequence[str] | None) -> None:
    """`ids` are those of the node's lines, if its config lists them all."""
    for each in far_ends:
        if each.node == name:
            raise ValueError(f"far_ends: {each.id!r} leads to this node itself; remove it")
        if ids is not None and each.id not in ids:
            raise ValueError(f"far_ends: this node has no line {each.id!r}; correct or remove it")


class HttpConfig(fields.ServerTlsKeys):
    listen: ListenAddress = "127.0.0.1:9470"
    # With neither of these, the page is read-only.
    operators: list[str] = Field(default_factory=list)  # the common names of their certificates
    token_file: FilePath | None = None

    @model_validator(mode="after")
    def _operators_can_prove_themselves(self) -> Self:
        if self.operators and not self.ca_file:
            raise ValueError("operators needs ca_file, the authority of their certificates")
        if self.token_file and not (self.tls or _is_loopback(self.listen)):
            raise ValueError("listen is not on loopback, so token_file needs tls")
        return self


class HistoryConfig(Model):
    path: FilePath
    max_bytes: Annotated[int, Field(ge=4096)] = 10 * MIB


class NodeOptions(Measured):
    """What a topology's [[node]] hands on to that node's config unchanged."""

    name: Name
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    disclose: bool = False
    share_flows: bool = False
    far_ends: FarEnds = Field(default_factory=list)
    passive_buses: list[fields.BusName] = Field(default_factory=list)
    on_alarm: list[fields.Argument] = Field(default_factory=list)
    on_alarm_timeout: fields.Seconds = 10.0
    alarm_file: FilePath | None = None
    http: HttpConfig | None = None
    iec104: OutstationConfig | None = None
    history: HistoryConfig | None = None

    def pairings(self) -> list[FarEnd]:
        buses = {name: line.bus for name, line in self.described.items()}
        return [each.far_end(buses.get(each.id) or "") for each in self.far_ends]

    @model_validator(mode="after")
    def _far_ends_are_of_our_lines(self) -> Self:
        check_against(self.name, self.far_ends, self.line_ids)
        within = {name for name, line in self.described.items() if line.to_bus}
        if both := within & {each.id for each in self.far_ends}:
            raise ValueError(f"line {min(both)!r} has a to_bus and a far end; keep one of them")
        return self


class NodeConfig(NodeOptions):
    listen: ListenAddress
    neighbours: Annotated[list[PeerAddress], Field(max_length=MAX_CONFIGURED)] = Field(
        default_factory=list, validation_alias=NEIGHBOURS
    )
    neighbour_names: dict[PeerAddress, Name] = Field(default_factory=dict)
    key_file: FilePath
    status_socket: FilePath
    pid_file: FilePath | None = None
    mesh: MeshConfig

    @model_validator(mode="after")
    def _neighbours_are_reachable(self) -> Self:
        host = parse_address(self.listen)[0]
        ours = None if host == "::" else ip_version(host)
        for neighbour in self.neighbours:
            theirs = ip_version(parse_address(neighbour)[0])
            if ours and theirs and ours != theirs:
                raise ValueError(
                    f"neighbour {neighbour} is IPv{theirs}, but listen is IPv{ours} only; "
                    'use listen = "*:PORT" for both'
                )
        return self


def load_config(path: Path) -> NodeConfig:
    return validate(NodeConfig, read_toml(path, MAX_CONFIG_BYTES), path)
