"""The base model and the field types that configs and topologies share."""

import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from node.network.addresses import ANY_HOST, parse_address

# Far above any real line, and far below where single-precision samples lose their range.
MAX_MW = 1e7
MAX_LINES = 1000
_NAME = r"\w([\w .-]{0,62}\w)?"
_NEEDS = {"ca_file": "tls", "cert_file": "tls", "cert_key_file": "cert_file"}


class Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )


def _beside_the_file(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError("must be a path in quotes")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / value


def _name(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    # Many scripts write vowels as combining marks, which \w does not take.
    letters = "".join("a" if unicodedata.category(c).startswith("M") else c for c in text)
    if not re.fullmatch(_NAME, letters):
        raise ValueError(
            f"{text!r} cannot be a name, because names become file names; use 1 to 64 letters, "
            "digits or _, with spaces, dots and dashes only in the middle"
        )
    return text


def parsed_by(parse: Callable[[str], object]) -> AfterValidator:
    """Keeps the text, if `parse` raises no ValueError."""

    def checked(text: str) -> str:
        parse(text)
        return text

    return AfterValidator(checked)


def _peer_address(text: str) -> str:
    if parse_address(text)[0] in (ANY_HOST, "0.0.0.0", "::"):
        raise ValueError(f"{text!r} names no host; give the address at which the node is reached")
    return text


def _host(text: str) -> str:
    if not re.fullmatch(r"[\w.:%-]{1,253}", text, re.ASCII):
        raise ValueError(f"{text!r} is not a host name or IP address; give no scheme or brackets")
    return text


def _argument(text: str) -> str:
    if "\0" in text:
        raise ValueError("cannot hold a NUL character")
    return text


def distinct_ids(lines: list[Any]) -> list[Any]:
    ids = [line.id for line in lines]
    for line_id in ids:
        if ids.count(line_id) > 1:
            raise ValueError(f"{line_id!r} is listed twice; give each circuit its own id")
    return lines


FilePath = Annotated[Path, BeforeValidator(_beside_the_file)]
Name = Annotated[str, AfterValidator(_name)]
ListenAddress = Annotated[str, parsed_by(parse_address)]
PeerAddress = Annotated[str, AfterValidator(_peer_address)]
Host = Annotated[str, AfterValidator(_host)]
Argument = Annotated[str, AfterValidator(_argument)]
LineId = Annotated[str, Field(min_length=1, max_length=200)]
Limit = Annotated[float, Field(gt=0, le=MAX_MW)]
Seconds = Annotated[float, Field(gt=0, le=1e8)]
BusName = Annotated[str, Field(min_length=1, max_length=64)]


class OnBus(Model):
    """Where a line stands, at a station with several buses."""

    bus: BusName | None = None
    to_bus: BusName | None = None

    @property
    def buses(self) -> tuple[str, str]:
        return self.bus or "", self.to_bus or ""

    @model_validator(mode="after")
    def _leads_elsewhere(self) -> Self:
        if self.to_bus and self.bus in (None, self.to_bus):
            raise ValueError("to_bus needs bus, the other bus from which the flow is measured")
        return self


class TlsKeys(Model):
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    cert_key_file: FilePath | None = None

    @model_validator(mode="after")
    def _files_have_an_effect(self) -> Self:
        for key, needed in _NEEDS.items():
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} has no effect unless {needed} is set")
        return self


class ServerTlsKeys(TlsKeys):
    @model_validator(mode="after")
    def _has_a_certificate(self) -> Self:
        if self.tls and not self.cert_file:
            raise ValueError("tls needs cert_file, the certificate that this server shows")
        return self

    def but_for_files(self) -> Self:
        """What a reload cannot change."""
        return self.model_copy(update=dict.fromkeys(_NEEDS))
