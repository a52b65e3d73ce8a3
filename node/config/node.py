"""One daemon's config file."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AliasChoices, Field, model_validator

from node.config.far_ends import FarEnds, check_against
from node.config.mesh import MeshConfig
from node.config.outstation import OutstationConfig
from node.network.addresses import ip_version, parse_address
from node.schema.fields import Argument, FilePath, ListenAddress, Model, Name, PeerAddress, Seconds
from node.schema.files import read_toml, validate
from node.schema.tls import ServerTlsKeys
from node.sources.registry import Measured
from node.system.text import MIB
from protocol.link.neighbours import MAX_CONFIGURED
from protocol.pairing import FarEnd

MAX_CONFIG_BYTES = MIB
NEIGHBOURS = AliasChoices("neighbours", "neighbors")


class HttpConfig(ServerTlsKeys):
    listen: ListenAddress = "127.0.0.1:9470"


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
    on_alarm: list[Argument] = Field(default_factory=list)
    on_alarm_timeout: Seconds = 10.0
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
