"""When a source is read, and how long and how closely it is followed."""

from typing import Annotated

from pydantic import AfterValidator, Field

from node.schema.fields import Model, Seconds
from protocol.settings import Settings, traits_of
from protocol.tally.news import DEFAULT_DEADBAND, DEFAULT_DEADBAND_MW

# Seconds, or ticks if those are longer. Telemetry is commonly scanned every 2 to 10 s.
_STREAM_AGE = 15.0


def _off_or_over_one(factor: float) -> float:
    if factor and factor < 1:
        raise ValueError("is a multiple of the limit, so it must be at least 1, or 0 for no check")
    return factor


Factor = Annotated[float, AfterValidator(_off_or_over_one)]


class SourcePolicy(Model):
    """What every kind of source can be told. None follows the mesh's timing."""

    deadline: Seconds = 2.0
    poll: Seconds | None = None
    max_age: Seconds | None = None
    deadband: Annotated[float, Field(ge=0)] = DEFAULT_DEADBAND
    deadband_mw: Annotated[float, Field(ge=0)] = DEFAULT_DEADBAND_MW
    implausible_above: Factor = 5.0
    hold_off: Annotated[float, Field(ge=0)] | None = None

    def max_age_in(self, settings: Settings) -> float:
        """By default, one reading a round can be missed without harm, or a few polls' worth."""
        usual = 2 * settings.round
        if traits_of(settings).streams:
            usual = max(_STREAM_AGE, _STREAM_AGE * settings.tick, 3 * (self.poll or 0))
        return self.max_age or max(usual, self.allowed_pause)

    @property
    def allowed_pause(self) -> float:
        """For how long some other key lets values stay out."""
        return 0.0
