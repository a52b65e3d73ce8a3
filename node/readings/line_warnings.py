"""What looks wrong about lines that were read without fault."""

from collections.abc import Sequence

from node.sources.base.values import SUSPECT_LOADING
from protocol.metric import Line, counted_lines, weights_of
from protocol.settings import Settings

_SHOWN = 3
# Meters of class 1 cannot tell less than this from nothing.
_IDLE_LOADING = 0.01


def line_warnings(lines: Sequence[Line], settings: Settings) -> list[str]:
    """They hold no measured figure, since each is logged when it first appears."""
    suspects = [line for line in lines if abs(line.flow_mw) > SUSPECT_LOADING * line.limit_mw]
    found = [
        f"line {line.id!r} reads over twice its limit; if in doubt, check scale and limit"
        for line in suspects[:_SHOWN]
    ]
    if idle := _dominant_idle_line(lines, settings):
        found.append(
            f"line {idle.id!r} is nearly idle, and such lines make up most of R_n; "
            f"set min_flow_fraction = {_IDLE_LOADING} in [mesh] to leave them out"
        )
    return found


def _dominant_idle_line(lines: Sequence[Line], settings: Settings) -> Line | None:
    outgoing = counted_lines(lines, settings.min_flow_mw, settings.min_flow_fraction)
    weights = dict(zip(outgoing, weights_of(outgoing), strict=True))
    idle = [line for line in outgoing if line.flow_mw <= _IDLE_LOADING * line.limit_mw]
    if sum(weights[line] for line in idle) > sum(weights.values()) / 2:
        return max(idle, key=lambda line: line.limit_mw)
    return None
