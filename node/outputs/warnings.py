"""What is wrong with the mesh or with a node's far ends, in words."""

from collections.abc import Iterator, Sequence

from node.config.node import NodeConfig
from node.errors import UserError
from node.network.addresses import format_address
from node.network.keys import permission_warning
from node.network.tokens import read_tokens
from protocol.engine import Engine, State
from protocol.health import is_cut_off, missing_nodes
from protocol.link.pairing import FarEnd
from protocol.link.piggyback import HAS_BUSES, KNOWS_YOU, SPARE
from protocol.settings import Thresholds
from protocol.shift.standing import NOTHING_OUT, OutOfService

_SHOWN = 3


def mesh_warnings(engine: Engine, out: OutOfService = NOTHING_OUT) -> Iterator[str]:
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
    if engine.state != State.ISOLATED and is_cut_off(engine):
        yield "cut off: only a small part of the mesh is heard, so r_cf and the alarm say nothing"
    if found := engine.result and engine.result.estimate:
        absent = (missing_nodes(engine) or 0) + found.stood_in
        if out.has_gateways([each.node for each in found.absent], absent):
            return
    if engine.result and engine.result.estimate.readings_missing:
        yield "partial: at least one node has no reading or has just started, so r_cf leaves it out"
    elif engine.result and engine.result.estimate.is_partial(engine.settings.expected_nodes):
        yield "partial: fewer nodes are heard than expected_nodes; r_cf covers only those"


def count_warnings(engine: Engine, name: str) -> Iterator[str]:
    """On twins, and on how many nodes there are."""
    expected, found = engine.settings.expected_nodes, engine.result and engine.result.estimate
    if engine.twins.spare:
        yield f"twins: another daemon runs as {name!r}; this one is the spare, and only relays"
    elif engine.twins.has_twin:
        yield f"twins: another daemon runs as {name!r}; it is the spare, and this one counts"
    elsewhere = [each for each in found.doubts.twins if each != name] if found else []
    for twin in elsewhere:
        if twin or not engine.twins.has_twin:
            who = repr(twin) if twin else "one station, which does not disclose its name"
            yield f"twins: two daemons run as {who}; one counts, and the other is its spare"
    for station in engine.twins.around if not elsewhere else ():
        named = ((x, x.acquaintance.heard) for x in engine.neighbours)
        heard = [each for each, told in named if told and told.station == station]
        places = " and ".join(format_address(each.address) for each in heard if each.answering)
        yield f"twins: the neighbours at {places} have one name; one counts, the other is its spare"
    if found and found.doubts.doubled:
        yield "twins: a station is counted twice, until its daemons have been told apart"
    elif found and found.is_overcounted(expected):
        yield "more nodes are counted than expected_nodes; raise it, or look for a cloned gateway"
    heard_of = [x.acquaintance.heard for x in engine.neighbours if x.answering]
    others = {each.expected_nodes for each in heard_of if each}
    others = others.union((found and found.doubts.expected) or ()) - {expected}
    if others:
        listed = " or ".join(map(str, sorted(others)[:_SHOWN]))
        yield f"expected_nodes is {expected} here, and {listed} at other nodes; give all the same"


def threshold_warnings(engine: Engine, strictest: Thresholds) -> Iterator[str]:
    own, found = engine.station.thresholds, engine.result and engine.result.estimate
    others = [strictest, *sorted(filter(None, engine.station.their_thresholds), key=repr)]
    for at, key in enumerate(Thresholds._fields):
        if differing := [each[at] for each in others if each[at] != own[at]]:
            here, there = ("not set" if x is None else f"{x:g}" for x in (own[at], differing[0]))
            yield f"{key} is {here} here, and {there} at other nodes; the stricter counts"
    if found and found.thresholds and set(others) == {own}:
        yield "some nodes have laxer thresholds than this one; the stricter counts"


def far_end_warnings(
    engine: Engine, borrowed: Sequence[str], name: str = "", out: OutOfService = NOTHING_OUT
) -> Iterator[str]:
    ends, found = engine.ends, engine.result and engine.result.estimate

    def is_in_service(far: FarEnd) -> bool:
        is_out = out.has_line((name, far.id), (far.node, far.id_there))
        return not (is_out or out.gateways & {name, far.node})

    pairs = [each for each in ends.pairs.values() if is_in_service(each.far_end)]
    for line in [x for x in borrowed if ends.pairs[x] in pairs][:_SHOWN]:
        yield f"line {line!r} is borrowed from its far end at {ends.pairs[line].far_end.node!r}"
    disputed = [pair.far_end for pair in pairs if pair.disputed]
    for far in disputed[:_SHOWN]:
        yield f"line {far.id!r} is disputed: {far.node!r} meters it differently; check both meters"
    for pair in [x for x in pairs if x.lower_limit and not x.disputed][:_SHOWN]:
        line, there = pair.far_end.id, pair.far_end.node
        yield f"line {line!r} has another limit at {there!r}; the lower counts; check both"
    if found and not disputed:
        if not all(
            out.has_dispute(x.line, [end.node for end in x.ends]) for x in found.doubts.disputed
        ):
            yield "disputed: the two ends of a line disagree; see disputed and r_cf_range"
        elif found.doubts.unbounded and not found.doubts.disputed:
            yield "disputed: some node doubts this result; its own warnings say why"
    for line in ends.not_read()[:_SHOWN]:
        yield f"far_ends lists the line {line!r}, which the source does not give"
    if ends.lines_by_others and ends.lines_read > ends.lines_by_others:
        yield (
            f"this node has {ends.lines_read} lines, but their_lines is {ends.lines_by_others} "
            "in its neighbours' far_ends"
        )
    for neighbour in engine.neighbours:
        heard = neighbour.acquaintance.heard
        if heard and neighbour.answering and heard.flags & (SPARE | KNOWS_YOU) == KNOWS_YOU:
            for pair in ends.shared_with.get(heard.station, [])[:_SHOWN]:
                far = pair.far_end
                if not heard.your_lines or pair.unknown_there:
                    yield f"line {far.id!r}: the far_ends of {far.node!r} do not lead back here"
                elif heard.flags & HAS_BUSES and not far.their_bus:
                    yield f"line {far.id!r}: {far.node!r} has several buses, so it needs their_bus"


def token_warnings(config: NodeConfig) -> Iterator[str]:
    if config.http and (path := config.http.token_file):
        try:
            read_tokens(path)
            yield from filter(None, [permission_warning(path, "token")])
        except (UserError, OSError) as error:
            yield f"no token is taken: {error}"
