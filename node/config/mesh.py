"""The [mesh] table, the same in a topology and in each node's config."""

from collections.abc import Collection
from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from node.schema.fields import Model, Seconds
from protocol.settings import MAX_REST, MAX_SAMPLES, MAX_TTL, TRAITS, Settings, Thresholds

_DEFAULT, _ALARM = Settings(expected_nodes=1), Thresholds()

MAX_MARGIN_THRESHOLD = 5
_MAX_SPEED_BUDGET = 10**9
_CARRIED = {"stress_threshold": "stress", "margin_threshold": "lookout's verdict"}


class MeshConfig(Model):
    name: Annotated[str, Field(min_length=1, max_length=64)] = _DEFAULT.name
    expected_nodes: Annotated[int, Field(ge=1, le=1_000_000)]
    estimator: Literal["sums", "census", "tally"] = "sums"
    samples: Annotated[int, Field(ge=8, le=MAX_SAMPLES)] = _DEFAULT.samples
    tick: Annotated[float, Field(ge=0.005, le=3600)] = _DEFAULT.tick
    rest: Annotated[int, Field(ge=1, le=MAX_REST)] = _DEFAULT.rest
    speed_budget: Annotated[int, Field(ge=0, le=_MAX_SPEED_BUDGET)] = _DEFAULT.speed_budget
    round: Seconds = _DEFAULT.round
    ttl: Annotated[int, Field(ge=2, le=MAX_TTL)] = _DEFAULT.ttl
    settle: Annotated[int, Field(ge=3, le=MAX_TTL)] = _DEFAULT.settle
    log_base: Annotated[float, Field(gt=1)] = _DEFAULT.log_base
    min_flow_mw: Annotated[float, Field(ge=0)] = _DEFAULT.min_flow_mw
    min_flow_fraction: Annotated[float, Field(ge=0, lt=1)] = _DEFAULT.min_flow_fraction
    max_missing: Annotated[int, Field(ge=0)] = _DEFAULT.max_missing
    max_range: Annotated[float, Field(ge=0, le=1)] = _DEFAULT.max_range
    threshold: Annotated[float, Field(ge=0)] | None = None
    stress_threshold: Annotated[float, Field(gt=0, lt=1)] | None = None
    margin_threshold: Annotated[float, Field(gt=-1, le=MAX_MARGIN_THRESHOLD)] | None = None
    hysteresis: Annotated[float, Field(ge=0, le=1)] = _ALARM.hysteresis
    blackout_fall: Annotated[float, Field(ge=0.05, le=1)] = _ALARM.blackout_fall
    blackout_hold: Seconds = _ALARM.blackout_hold

    @model_validator(mode="after")
    def _round_can_settle(self) -> Self:
        if self.round <= self.settle * self.tick and TRAITS[self.estimator].gossips:
            raise ValueError(
                f"a round of {self.round:g} s ends before a result can settle ({self.settle} "
                f"ticks of {self.tick:g} s); make round longer or tick shorter"
            )
        return self

    @model_validator(mode="after")
    def _some_node_remains(self) -> Self:
        if self.max_missing >= self.expected_nodes:
            raise ValueError(
                f"max_missing = {self.max_missing} would let all {self.expected_nodes} nodes be "
                "missing; lower it"
            )
        return self

    @model_validator(mode="after")
    def _each_key_has_an_effect(self) -> Self:
        traits, advice = TRAITS[self.estimator], 'set estimator = "tally", or remove it'
        for key, needed in _CARRIED.items():
            if getattr(self, key) is not None and not traits.carries_lines:
                cause = f"{self.estimator} carries no {needed}"
                raise ValueError(f"{key} could never raise the alarm, since {cause}; {advice}")
        if self.rest > 1 and traits.gossips:
            raise ValueError(f"rest has no effect on {self.estimator}; {advice}")
        if self.speed_budget != _DEFAULT.speed_budget and not traits.gossips:
            raise ValueError("speed_budget has no effect on the tally, which has rest; remove it")
        return self

    def as_table(self, exclude: Collection[str] = ()) -> dict[str, Any]:
        """Every setting spelt out, but for unused ones that older releases would refuse."""
        later: tuple[str, ...] = "max_missing", "min_flow_fraction", "max_range", "rest"
        later += "blackout_fall", "blackout_hold", "speed_budget"
        unused = [x for x in later if getattr(self, x) == MeshConfig.model_fields[x].default]
        return self.model_dump(exclude_none=True, exclude={*exclude, *unused})

    def settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def thresholds(self) -> Thresholds:
        return Thresholds._make(getattr(self, key) for key in Thresholds._fields)
