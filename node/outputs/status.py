"""What a node says about itself."""

import math
from collections.abc import Iterable, Iterator
from typing import Protocol

from node.config.node import NodeConfig
from node.network.addresses import format_address
from node.network.keys import key_id
from node.network.resolver import Resolver
from node.network.transport import Transport
from node.outputs.status_socket import Status
from node.readings.sampler import Sampler
from protocol.alarm import Alarm
from protocol.engine import Engine, State
from protocol.errors import Drop
from protocol.events import Settled
from protocol.link.freshness import run_of
from protocol.link.neighbours import PATIENCE, Neighbour


class Parts(Protocol):
    """What a status is made from."""

    config: NodeConfig
    keys: list[bytes]
    engine: Engine
    alarm: Alarm
    sampler: Sampler
    resolver: Resolver
    transport: Transport

    def warnings(self) -> list[str]: ...


def is_partial(engine: Engine) -> bool:
    expected = engine.settings.expected_nodes
    if engine.state == State.ISOLATED:
        return expected > 1
    return engine.result is not None and engine.result.estimate.is_partial(expected)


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


def is_healthy(engine: Engine) -> bool:
    """True if r_cf covers the mesh and is no older than the protocol explains."""
    has_value = engine.result is not None and engine.result.estimate.r_cf is not None
    in_time = not (engine.method.overdue or engine.method.late)
    return has_value and engine.state != State.ISOLATED and in_time and is_covered(engine)


def mesh_warnings(engine: Engine) -> Iterator[str]:
    """Each is logged once when it appears, so none may hold a figure that keeps changing."""
    if engine.state == State.ISOLATED:
        yield "isolated: no neighbour answers; check addresses, firewall, key and mesh name"
    elif engine.method.overdue:
        yield "nothing has settled for a long time; r_cf is as old as age_s says"
    elif engine.method.late:
        yield "late: a newer result should have come by now; r_cf is as old as reading_age_s says"
    if engine.method.ttl_too_short:
        yield (
            f"ttl = {engine.settings.ttl} is too short for this mesh: values of live nodes keep "
            "expiring; raise ttl on every node"
        )
    if engine.result and engine.result.estimate.readings_missing:
        yield "partial: at least one node has no reading or has just started, so r_cf leaves it out"
    elif engine.result and engine.result.estimate.is_partial(engine.settings.expected_nodes):
        yield "partial: fewer nodes are heard than expected_nodes; r_cf covers only those"


def snapshot(daemon: Parts, now: float) -> Status:
    engine, result = daemon.engine, daemon.engine.result
    settled = result.estimate if result else None
    periods = engine.firefly.phase(now)
    return {
        "name": daemon.config.name,
        "mesh": engine.settings.name,
        "state": str(engine.state),
        "r_cf": settled and settled.r_cf,
        "r_cf_stderr": settled and settled.r_cf_stderr,
        "stress": settled and settled.stress,
        "max_loading": settled and settled.max_loading,
        "most_loaded": [each._asdict() for each in settled.most_loaded] if settled else [],
        "absent": [each._asdict() for each in settled.absent] if settled else [],
        "total_mw": settled and settled.total_mw,
        "nodes": settled and round(settled.nodes),
        "expected_nodes": engine.settings.expected_nodes,
        "missing": missing_nodes(engine),
        "exact": bool(settled and settled.exact),
        "age_s": result and round(now - result.at, 3),
        "reading_age_s": _reading_age(result, now),
        "result_round": result and result.round,
        "live_r_cf": engine.method.live_r_cf(),
        "alarm": daemon.alarm.raised,
        "alarm_causes": list(daemon.alarm.causes),
        "threshold": daemon.alarm.threshold,
        "stress_threshold": daemon.alarm.stress_threshold,
        "partial": is_partial(engine),
        "healthy": is_healthy(engine),
        "warnings": daemon.warnings(),
        "round": engine.firefly.round,
        "step": engine.firefly.step + int(periods),
        "phase": round(periods % 1, 6),
        "round_s": engine.settings.round,
        "clock_s": round(now, 6),
        "local": _local(daemon),
        "neighbours": list(_neighbours(daemon, now)),
        "keys": [key_id(key) for key in daemon.keys],
        "counters": _counters(daemon),
    }


def _reading_age(result: Settled | None, now: float) -> float | None:
    if result is None or result.readings_from is None:
        return None
    return math.ceil(1000 * (now - result.readings_from)) / 1000


def _local(daemon: Parts) -> Status:
    sampler, result = daemon.sampler, daemon.engine.result
    own, total_mw = sampler.offered, result.estimate.total_mw if result else 0
    return {
        "p_mw": own and own.p_mw,
        "r_n": own and own.r_n,
        # The total is an estimate, which can fall under a dominant node's own power.
        "significance": min(own.p_mw / total_mw, 1.0) if own and total_mw else None,
        "source": {
            "kind": sampler.kind,
            "quality": sampler.quality,
            "age_s": None if sampler.age is None else round(sampler.age, 3),
            "error": sampler.error,
            "notes": list(sampler.reading.notes) if sampler.reading else [],
        },
    }


def _neighbours(daemon: Parts, now: float) -> Iterator[Status]:
    for group in _peers(daemon):
        heard = [each.heard_at for each in group if each.heard_at is not None]
        # The tally uses one address of a peer at a time, so a spare one can die unnoticed.
        lately = max(heard, default=0) - PATIENCE * daemon.engine.settings.tick
        in_use = [each for each in group if each.answering and (each.heard_at or 0) >= lately]
        first = max(in_use or group, key=lambda each: (each.answering, each.configured))
        yield {
            "address": format_address(first.address),
            "also_at": [format_address(each.address) for each in group if each is not first],
            "configured": any(each.configured for each in group),
            "answering": first.answering,
            "last_answer_s": round(now - max(heard), 3) if heard else None,
        }
    for name, addresses in daemon.resolver.addresses.items():
        if not addresses:
            unheard = {"configured": True, "answering": False, "last_answer_s": None}
            yield {"address": name, "also_at": [], **unheard}


def _peers(daemon: Parts) -> Iterable[list[Neighbour]]:
    """Addresses belong together if one daemon was heard at them, or else if one name has them."""
    names = {address: name for name, each in daemon.resolver.addresses.items() for address in each}
    groups: dict[object, list[Neighbour]] = {}
    for each in daemon.engine.neighbours:
        key = run_of(each.echo) if each.answering else names.get(each.address)
        groups.setdefault(key or run_of(each.echo) or each.address, []).append(each)
    return groups.values()


def _counters(daemon: Parts) -> Status:
    engine, transport = daemon.engine, daemon.transport
    return {
        "ticks": engine.ticks,
        "sent_bytes": transport.sent_bytes,
        "sent_datagrams": transport.sent_datagrams,
        "received_datagrams": transport.received_datagrams,
        "drops": {str(reason): engine.drops[reason] for reason in Drop} | transport.drops,
    }
