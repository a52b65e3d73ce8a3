"""Mistakes that a line's two ends cannot show, since both share them or it has one meter."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from launcher.fleet.topology import Topology
from launcher.verification.readings import IDLE, MeteredEnd, MeterFinding
from protocol.link.pairing import limits_part
from protocol.metric import Line

_IMPOSSIBLE_LOADING = 2
# No change of dispatch shrinks a flow this much and leaves it above nothing, on line after line.
_FAR_TOO_SMALL = 200
_CLEAR_LOADING = 0.1
_FEWEST_LINES, _MOST = 3, 0.8
_IMBALANCE = 0.1  # of what passes through a bus


def wrong_limits(ends: Sequence[MeteredEnd]) -> Iterator[MeterFinding]:
    for end in ends:
        if end.modelled and end.is_rated and limits_part(end.modelled, Line("", 0, end.limit_mw)):
            words = (
                f"{end.station}: {end.line} has a limit of {end.limit_mw:.6g} MW, but "
                f"{end.rating:.6g} in the model; is it in amperes or kW, or another line's?"
            )
            yield MeterFinding("limit", words, (end.key,))


def shared_mistakes(ends: Sequence[MeteredEnd]) -> Iterator[MeterFinding]:
    """Of the ends that no other finding is about."""
    seen = set()
    for end in ends:
        if abs(end.flow_mw) > _IMPOSSIBLE_LOADING * end.rating and end not in seen:
            seen.add(end.far)
            words = (
                f"{end.station}: {end.line} reads {end.flow_mw:.4g} MW, "
                f"{abs(end.flow_mw) / end.rating:.3g} times its limit; check scale and limit"
                + (f", here and at {end.far.station}" if end.far else "")
            )
            yield MeterFinding("scale", words, tuple(x.key for x in (end, end.far) if x))
    expected = {
        end: end.modelled.flow_mw
        for end in ends
        if end.modelled and abs(end.modelled.flow_mw) > _CLEAR_LOADING * end.rating
    }
    tiny = [x for x, flow in expected.items() if 0 < _FAR_TOO_SMALL * abs(x.flow_mw) < abs(flow)]
    if _are_most(tiny, expected):
        words = (
            f"{len(tiny)} of {len(expected)} loaded line ends read under 1/{_FAR_TOO_SMALL} of the "
            "model's flow; the scale that they share is likely too small"
        )
        yield MeterFinding("scale", words, ())
    moving = [end for end in expected if not end.is_idle]
    against = [end for end in moving if end.flow_mw * expected[end] < 0]
    if _are_most(against, moving):
        words = (
            f"{len(against)} of {len(moving)} loaded line ends flow against the model; the sign "
            "that they share is likely wrong, since a flow is positive where it leaves its bus"
        )
        yield MeterFinding("sign", words, ())


def _are_most(some: Collection[MeteredEnd], among: Collection[MeteredEnd]) -> bool:
    return len(some) >= max(_FEWEST_LINES, _MOST * len(among))


def passive_buses(
    ends: Sequence[MeteredEnd], topology: Topology
) -> dict[str, dict[MeteredEnd, int]]:
    """Those that have no load or generator and whose every line was read, with each one's sense."""
    lines = {node.name: set(node.described) for node in topology.nodes}
    found: dict[str, dict[MeteredEnd, int]] = defaultdict(dict)
    for end in ends:
        lines[end.station].discard(end.line)
        found[f"{end.station}/{end.buses[0]}"][end] = 1
        if end.buses[1]:
            found[f"{end.station}/{end.buses[1]}"][end] = -1
    passive = set(topology.model.passive)
    return {x: at for x, at in found.items() if x in passive and not lines[x.partition("/")[0]]}


def imbalance(bus: str, senses: dict[MeteredEnd, int]) -> MeterFinding | None:
    def is_balanced(turned: MeteredEnd | None = None) -> bool:
        scaled = [[s * (-1 if x is turned else 1) * f for f in x.flows] for x, s in senses.items()]
        slack = IDLE * min(end.rating for end in senses)
        return any(
            abs(math.fsum(look)) <= _IMBALANCE * sum(map(abs, look)) / 2 + slack
            for look in zip(*scaled, strict=True)
        )

    if is_balanced():
        return None
    lone = [end for end in senses if end.far is None] or list(senses)
    turned = [end for end in lone if is_balanced(end)]
    lines = " or ".join(end.line for end in turned or lone)
    excess = math.fsum(sense * end.flow_mw for end, sense in senses.items())
    words = (
        f"{bus.rstrip('/')} has no load or generator in the model, but {abs(excess):.4g} MW more "
        f"{'leave' if excess > 0 else 'arrive'} than {'arrive' if excess > 0 else 'leave'}; "
        + (f"{lines} likely has the wrong sign" if turned else f"check the point of {lines}")
    )
    return MeterFinding(
        "sign" if turned else "balance", words, tuple(x.key for x in turned or lone)
    )
