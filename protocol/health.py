"""Whether an engine's result can be acted on, and if not, why."""

from enum import StrEnum

from protocol.engine import Engine, State
from protocol.settings import traits_of

# A part of the mesh with at most this share of its nodes says nothing about the grid.
_SMALL_PART = 0.4
# A neighbour that has missed so many questions in a row is probably down.
_MISSED = 3


class Doubt(StrEnum):
    ISOLATED = "isolated"
    NO_RESULT = "no result"
    CUT_OFF = "cut off"
    PARTIAL = "partial"
    OVERCOUNTED = "overcounted"
    NO_FLOW = "no flow"
    LATE = "late"
    DISPUTED = "disputed"


def is_partial(engine: Engine) -> bool:
    expected = engine.settings.expected_nodes
    if engine.state == State.ISOLATED:
        return expected > 1
    return engine.result is not None and engine.result.estimate.is_partial(expected)


def is_changing(engine: Engine) -> bool:
    """Gossip knows, or has cause to think, that another result is on its way."""
    if engine.result is None or not traits_of(engine.settings).gossips:
        return False
    is_slow = any(x.answering and (x.unanswered or 0) >= _MISSED for x in engine.neighbours)
    return is_slow or engine.method.awaiting_round or not engine.method.settled


def missing_nodes(engine: Engine) -> int | None:
    """None unless there is a result, with an exact count."""
    if engine.result is None or not engine.result.estimate.exact:
        return None
    return max(engine.settings.expected_nodes - round(engine.result.estimate.nodes), 0)


def is_covered(engine: Engine) -> bool:
    """True if the result leaves out no more than the operator allows."""
    if not is_partial(engine):
        return True
    missing = missing_nodes(engine)
    return missing is not None and max(missing, 1) <= engine.settings.max_missing


def is_small(nodes: float, engine: Engine) -> bool:
    return nodes <= _SMALL_PART * engine.settings.expected_nodes


def is_cut_off(engine: Engine) -> bool:
    """It hears a few nodes, and not the rest."""
    if engine.result is None or is_covered(engine):
        return False
    found = engine.result.estimate
    # Gossip cannot tell how many nodes only lack a reading.
    is_unsure = found.torn or (found.readings_missing and not found.unread)
    return not is_unsure and is_small(found.nodes + found.unread, engine)


def doubt_of(engine: Engine) -> Doubt | None:
    """The gravest reason not to act on the result."""
    if engine.state == State.ISOLATED:
        return Doubt.ISOLATED
    if engine.result is None:
        return Doubt.NO_RESULT
    found = engine.result.estimate
    if not is_covered(engine):
        return Doubt.CUT_OFF if is_cut_off(engine) else Doubt.PARTIAL
    if found.is_overcounted(engine.settings.expected_nodes):
        return Doubt.OVERCOUNTED
    if found.r_cf is None:
        return Doubt.NO_FLOW
    if engine.method.overdue or engine.method.late:
        return Doubt.LATE
    if found.doubts.unbounded or found.is_wider_than(engine.settings.max_range):
        return Doubt.DISPUTED
    return None


def is_healthy(engine: Engine) -> bool:
    """True if r_cf covers the mesh once, is sure enough, and is no older than is explained."""
    return doubt_of(engine) is None
