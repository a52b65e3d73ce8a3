"""An MQTT source's config."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from node.schema.fields import Argument, FilePath, Host, Seconds, TlsKeys
from node.sources.base.points import GoodWords, Point, Points, Port
from node.sources.base.source import SourceModel


def _one_topic(topic: str) -> str:
    if set(topic) & {"+", "#", "\0"}:
        raise ValueError("a topic must name one line, so it cannot hold + or #")
    if topic.startswith(("$share/", "$queue/")):
        advice = "name the topic itself"
        raise ValueError(f"a shared subscription gets only some of the messages; {advice}")
    return topic


_Topic = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_one_topic)]


class MqttPoint(Point):
    topic: _Topic
    field: str | None = None
    timestamp_field: str | None = None
    quality_field: str | None = None
    availability_topic: _Topic | None = None

    @model_validator(mode="after")
    def _names_one_value(self) -> Self:
        for key in ("timestamp_field", "quality_field"):
            if getattr(self, key) and not self.field:
                raise ValueError(f"{key} needs field, the name of the value beside it")
        return self


class MqttConfig(SourceModel, TlsKeys):
    kind: Literal["mqtt"]
    host: Host
    port: Port | None = None
    client_id: Annotated[Argument, Field(max_length=256)] | None = None
    username: str | None = None
    password_file: FilePath | None = None
    retained_max_age: Seconds = 60.0
    report_by_exception: bool = False
    good_quality: GoodWords | None = None
    availability_topic: _Topic | None = None
    availability_field: str | None = None
    available: GoodWords | None = None
    points: Points[MqttPoint]

    def availability_of(self, point: MqttPoint) -> list[str]:
        return [topic for topic in (self.availability_topic, point.availability_topic) if topic]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.password_file and not self.username:
            raise ValueError("password_file has no effect unless username is set")
        for key in ("availability_field", "available"):
            if getattr(self, key) and not any(map(self.availability_of, self.points)):
                raise ValueError(f"{key} has no effect unless availability_topic is set")
        return self
