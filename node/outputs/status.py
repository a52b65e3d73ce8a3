"""What a node says about itself."""

import math
from collections.abc import Iterable, Iterator
from typing import Protocol, cast

from node.config.certificates import Certificates
from node.config.node import NodeConfig
from node.network.addresses import format_address
from node.network.keys import key_id
from node.network.resolver import Resolver
from node.network.transport import Transport
from node.outputs import status_keys
from node.outputs.lookahead import lookahead_of, lookouts_of
from node.outputs.reporter import Reporter
from node.outputs.status_keys import DisputeStatus, EndStatus, LineStatus, Status
from node.readings.sampler import Sampler
from protocol.alarm.watch import Alarm
from protocol.engine import Engine
from protocol.errors import Drop
from protocol.events import Settled
from protocol.health import doubt_of, is_changing, is_partial, missing_nodes
from protocol.link.freshness import run_of
from protocol.link.neighbours import PATIENCE, Neighbour
from protocol.result.uncertainty import Dispute


class Parts(Protocol):
    """What a status is made from."""

    config: NodeConfig
    keys: list[bytes]
    certificates: Certificates
    engine: Engine
    alarm: Alarm
    reporter: Reporter
    sampler: Sampler
    resolver: Resolver
    transport: Transport

    def warnings(self, despite_work: bool = False) -> list[str]: ...


def snapshot(daemon: Parts, now: float) -> Status:
    engine, result = daemon.engine, daemon.engine.result
    settled = result.estimate if result else None
    loaded, absent = (settled.most_loaded, settled.absent) if settled else ((), ())
    periods, doubt = engine.firefly.phase(now), doubt_of(engine)
    ranges = settled.ranges() if settled else (None, None)
    # A dispute whose lines we are not told of could move the value any distance.
    is_open = settled and settled.doubts.unbounded and not settled.doubts.disputed
    r_cf_range, stress_range = (None if is_open or each is None else [*each] for each in ranges)
    shift, warnings = daemon.reporter.shift.status(), daemon.warnings()
    unplanned = daemon.warnings(despite_work=True) if shift["out_of_service"] else []
    return {
        "name": daemon.config.name,
        "mesh": engine.settings.name,
        "state": engine.state.value,
        "r_cf": settled.r_cf if settled else None,
        "r_cf_stderr": settled.r_cf_stderr if settled else None,
        "stress": settled.stress if settled else None,
        "max_loading": settled.max_loading if settled else None,
        "r_cf_range": r_cf_range,
        "stress_range": stress_range,
        "disputed": [_dispute(each) for each in settled.doubts.disputed] if settled else [],
        "stood_in": settled.stood_in if settled else 0,
        "most_loaded": [{"node": x.node, "line": x.line, "loading": x.loading} for x in loaded],
        "absent": [{"node": each.node, "reason": each.reason} for each in absent],
        "total_mw": settled.total_mw if settled else None,
        "nodes": round(settled.nodes) if settled else None,
        "expected_nodes": engine.settings.expected_nodes,
        "missing": missing_nodes(engine),
        "exact": bool(settled and settled.exact),
        "age_s": round(now - result.at, 3) if result else None,
        "reading_age_s": _reading_age(result, now),
        "result_round": result.round if result else None,
        "live_r_cf": engine.method.live_r_cf(),
        "lookahead": lookahead_of(engine, now),
        "lookouts": lookouts_of(engine, now),
        "alarm": daemon.reporter.raised,
        "alarm_causes": daemon.reporter.causes,
        "alarm_since": daemon.reporter.alarm_since,
        "alarm_rang": daemon.reporter.alarm_rang,
        "alarm_levels": daemon.reporter.watch.levels(),
        "alarm_held_by": daemon.reporter.held_by,
        "alarm_clears_when": daemon.reporter.watch.clears_when,
        "blackout": daemon.reporter.blackout(),
        "threshold": daemon.alarm.threshold,
        "stress_threshold": daemon.alarm.stress_threshold,
        "margin_threshold": daemon.config.mesh.margin_threshold,
        "changing": is_changing(engine),
        "partial": is_partial(engine),
        "healthy": doubt is None,
        "doubt": str(doubt) if doubt else None,
        "warnings": warnings,
        "quiet_warnings": [each for each in unplanned if each not in warnings],
        **shift,
        "round": engine.firefly.round,
        "step": engine.firefly.step + int(periods),
        "phase": round(periods % 1, 6),
        "round_s": engine.settings.round,
        "clock_s": round(now, 6),
        "local": _local(daemon, now),
        "neighbours": list(_neighbours(daemon, now)),
        "keys": [key_id(key) for key in daemon.keys],
        "certificates": [
            {"key": key, "file": str(file), "expires": at.isoformat()}
            for key, file, at in daemon.certificates.ends
        ],
        "counters": _counters(daemon),
    }


def _dispute(dispute: Dispute) -> DisputeStatus:
    ends = [EndStatus(node=x.node, flow_mw=x.flow_mw, limit_mw=x.limit_mw) for x in dispute.ends]
    return {"line": dispute.line, "ends": ends}


def _reading_age(result: Settled | None, now: float) -> float | None:
    if result is None or result.readings_from is None:
        return None
    return math.ceil(1000 * (now - result.readings_from)) / 1000


def _local(daemon: Parts, now: float) -> status_keys.LocalStatus:
    sampler, result = daemon.sampler, daemon.engine.result
    own, total_mw = sampler.offered, result.estimate.total_mw if result else 0
    return {
        "p_mw": own.p_mw if own else None,
        "r_n": own.r_n if own else None,
        # The total is an estimate, which can fall under a dominant node's own power.
        "significance": min(own.p_mw / total_mw, 1.0) if own and total_mw else None,
        "lines": _own_lines(daemon, now),
        "borrowed": list(sampler.borrowed),
        "spare": daemon.engine.twins.spare,
        "source": {
            "kind": sampler.kind,
            "quality": sampler.quality,
            "age_s": None if sampler.age is None else round(sampler.age, 3),
            "error": sampler.error,
            "notes": list(sampler.reading.notes) if sampler.reading else [],
        },
    }


def _own_lines(daemon: Parts, now: float) -> list[LineStatus]:
    """What its own meters show, with the values that were refused as implausible."""
    ends, lines = daemon.engine.ends, list[LineStatus]()
    refused = [x for x in daemon.sampler.implausible if math.isfinite(x.flow_mw + x.limit_mw)]
    for line in [each.line for each in ends.current(now)[0]] + refused:
        more = ends.current_telemetry(line.id, now)
        own = {"id": line.id, "flow_mw": line.flow_mw, "limit_mw": line.limit_mw}
        own |= {"plausible": line not in refused, **(more.telemetry.given() if more else {})}
        lines.append(cast(LineStatus, own))
    return lines


def _name_of(daemon: Parts, group: list[Neighbour]) -> str | None:
    """By who has answered there, or else by the config."""
    for each in group:
        if name := daemon.engine.name_of(each):
            return name
    addresses = {each.address for each in group}
    configured = daemon.resolver.addresses.items()
    names = (daemon.config.neighbour_names.get(x) for x, at in configured if addresses & set(at))
    return next(filter(None, names), None)


def _neighbours(daemon: Parts, now: float) -> Iterator[status_keys.NeighbourStatus]:
    for group in _peers(daemon):
        heard = [each.heard_at for each in group if each.heard_at is not None]
        # The tally uses one address of a peer at a time, so a spare one can die unnoticed.
        lately = max(heard, default=0) - PATIENCE * daemon.engine.settings.tick
        in_use = [each for each in group if each.answering and (each.heard_at or 0) >= lately]
        first = max(in_use or group, key=lambda each: (each.answering, each.configured))
        yield {
            "name": _name_of(daemon, group),
            "address": format_address(first.address),
            "also_at": [format_address(each.address) for each in group if each is not first],
            "configured": any(each.configured for each in group),
            "answering": first.answering,
            "last_answer_s": round(now - max(heard), 3) if heard else None,
        }
    for name in (name for name, addresses in daemon.resolver.addresses.items() if not addresses):
        yield {
            "name": daemon.config.neighbour_names.get(name),
            "address": name,
            "also_at": [],
            "configured": True,
            "answering": False,
            "last_answer_s": None,
        }


def _peers(daemon: Parts) -> Iterable[list[Neighbour]]:
    """Addresses belong together if one daemon was heard at them, or else if one name has them."""
    names = {address: name for name, each in daemon.resolver.addresses.items() for address in each}
    groups: dict[object, list[Neighbour]] = {}
    for each in daemon.engine.neighbours:
        key = run_of(each.echo) if each.answering else names.get(each.address)
        groups.setdefault(key or run_of(each.echo) or each.address, []).append(each)
    return groups.values()


def _counters(daemon: Parts) -> status_keys.Counters:
    engine, transport = daemon.engine, daemon.transport
    return {
        "ticks": engine.ticks,
        "sent_bytes": transport.sent_bytes,
        "sent_datagrams": transport.sent_datagrams,
        "received_datagrams": transport.received_datagrams,
        "drops": {str(reason): engine.drops[reason] for reason in Drop} | transport.drops,
    }
