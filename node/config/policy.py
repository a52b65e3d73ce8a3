"""When a source is read, and how long and how closely it is followed."""

from typing import Annotated

from pydantic import Field

from node.config.fields import Model, Seconds
from protocol.settings import Settings


class SourcePolicy(Model):
    """What every kind of source can be told. None follows the mesh's timing."""

    deadline: Seconds = 2.0
    poll: Seconds | None = None
    max_age: Seconds | None = None
    deadband: Annotated[float, Field(ge=0)] = 0.05
    deadband_mw: Annotated[float, Field(ge=0)] = 0.5
    hold_off: Annotated[float, Field(ge=0)] | None = None  # accepted, and has no effect

    def max_age_in(self, settings: Settings) -> float:
        """By default, one reading a round can be missed without harm."""
        return self.max_age or 2 * settings.round
