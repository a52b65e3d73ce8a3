"""An IEC 61850 source's config."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from node.schema.fields import Model, parsed_by
from node.sources.base.points import Points, Port
from node.sources.base.stations import StationConfig, StationPoint
from node.sources.iec61850.mms import measurement_reference, position_reference

MMS_PORT = 102
STATUS_QUANTITIES = "busbar", "disconnector", "coupler", "tap"


def _selector(text: str) -> str:
    if not re.fullmatch(r"(?:[\da-fA-F]{2} ?){1,16}", text):
        raise ValueError(f'{text[:60]!r} is not 1 to 16 bytes in hexadecimal, like "0001"')
    return text


def _title(text: str) -> str:
    if not re.fullmatch(r"[012][., ][123]?\d(?:[., ]\d{1,9}){0,14}", text, re.ASCII):
        raise ValueError(f'{text[:60]!r} is not like "1.1.1.999.1"')
    return text


_Selector = Annotated[str, AfterValidator(_selector)]


class Addressing(Model):
    """Which application at a host is called. None takes the usual value."""

    t_selector: _Selector | None = None
    s_selector: _Selector | None = None
    p_selector: _Selector | None = None
    ap_title: Annotated[str, AfterValidator(_title)] | None = None
    ae_qualifier: Annotated[int, Field(ge=0, lt=1 << 31)] | None = None
    max_pdu: Annotated[int, Field(ge=128, le=65000)] | None = None


USUAL_ADDRESSING = Addressing.model_construct(
    t_selector="0001", s_selector="0001", p_selector="00000001", ap_title="1.1.1.999.1",
    ae_qualifier=12, max_pdu=65000,
)  # fmt: skip


class Iec61850Point(StationPoint, Addressing):
    reference: str
    breaker_reference: Annotated[str, parsed_by(position_reference)] | None = None
    power_unit: Literal["W", "kW", "MW"] | None = None
    scaled_to: Literal["watts", "units"] | None = None

    @field_validator("reference")
    @classmethod
    def _names_its_kind_of_object(cls, text: str, info: ValidationInfo) -> str:
        is_status = info.data.get("quantity") in STATUS_QUANTITIES
        (position_reference if is_status else measurement_reference)(text)
        return text


class Iec61850Config(StationConfig, Addressing):
    kind: Literal["iec61850"]
    port: Port = MMS_PORT
    stamps_each_sample: bool = False
    points: Points[Iec61850Point]

    def addressing(self) -> Addressing:
        """For a config whose points are all on one device."""
        givers = (self, *self.points)
        keys = Addressing.model_fields
        given = {k: v for x in givers for k in keys if (v := getattr(x, k)) is not None}
        return Addressing(**given)

    @model_validator(mode="after")
    def _points_can_be_found(self) -> Self:
        self.check_points(None, "reference", "breaker_reference")
        given: dict[object, object] = {}
        for point in self.points:
            device = point.host or self.host, point.port or self.port
            for key in Addressing.model_fields:
                own = getattr(point, key)
                if own is not None and given.setdefault((device, key), own) != own:
                    raise ValueError(f"point {point.id!r}: its device has another {key} already")
        return self
