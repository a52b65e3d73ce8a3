"""Which meter is likely at fault: by a line's other end, and else by the model."""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from launcher.fleet.topology import Topology
from launcher.verification.readings import IDLE, MeteredEnd, MeterFinding
from protocol.link.pairing import limits_part
from protocol.metric import Line

_KNOWN_FACTORS = {
    1000: "kW for MW",
    1e6: "W for MW",
    10: "a misplaced decimal mark",
    100: "a misplaced decimal mark",
    3: "one phase for three",
    math.sqrt(3): "phase voltage for line voltage",
}
_OVERLOAD = 1.5
_IMPOSSIBLE_LOADING = 2
# No change of dispatch shrinks a flow this much and leaves it above nothing, on line after line.
_FAR_TOO_SMALL = 200
_CLEAR_LOADING = 0.1
_FEWEST_LINES, _MOST = 3, 0.8
_IMBALANCE = 0.1  # of what passes through a bus


def disagreements(ends: Sequence[MeteredEnd]) -> Iterator[MeterFinding]:
    at_station = defaultdict(list)
    for end in ends:
        at_station[end.station].append(end)
    disputed = {x: x.far for x in ends if x.far and not (x.agrees(x.far) or x.far.agrees(x))}
    unexplained = dict(disputed)
    for here in at_station.values():
        while cycle := _mixed_up([x for x in here if x in unexplained]):
            yield _swap(cycle)
            for end in cycle:
                unexplained.pop(disputed[end], None)
                del unexplained[end]
    while unexplained:
        end = next(iter(unexplained))
        far = unexplained.pop(end)
        unexplained.pop(far, None)
        yield _one_line(end, far, at_station)


def _mixed_up(disputed: Sequence[MeteredEnd]) -> list[MeteredEnd]:
    """Points of one station of which each reads the next one's line. Pairs are found first."""
    fits = {x: [y for y in disputed if y is not x and y.far and x.agrees(y.far)] for x in disputed}
    pairs = ([a, b] for a in disputed for b in fits[a] if a in fits[b])
    triples = ([a, b, c] for a in disputed for b in fits[a] for c in fits[b] if a in fits[c])
    return next(pairs, None) or next(triples, [])


def _swap(cycle: Sequence[MeteredEnd]) -> MeterFinding:
    first, second = cycle[:2]
    assert first.far and second.far
    words = (
        f"{first.station}: the points of {' and '.join(x.line for x in cycle)} are likely swapped: "
        f"{first.line} reads {first.flow_mw:.4g} MW, which is what {second.far.station} sees on "
        f"{second.line}"
    )
    suspects = list(cycle)
    if all(x.far and x.far.station == first.far.station for x in cycle):
        words += f"; they may as well be swapped at {first.far.station}"
        suspects += [x.far for x in cycle if x.far]
    if all(x.far and x.agrees(x.far, -1) for x in cycle):
        words += "; or both have the wrong sign"
    return MeterFinding("swapped", words, tuple(x.key for x in suspects))


def _one_line(
    one: MeteredEnd, other: MeteredEnd, at_station: dict[str, list[MeteredEnd]]
) -> MeterFinding:
    wrong, sound = sorted((one, other), key=lambda x: -_suspicion(x, at_station[x.station]))
    seen = (
        f"it reads {wrong.flow_mw:.4g} MW leaving, and {sound.station} reads "
        f"{sound.flow_mw:.4g} MW leaving there"
    )
    ratios = [-a / b for a, b in zip(wrong.flows, sound.flows, strict=True) if a and b]
    ratio = statistics.median(ratios) if ratios else 0
    known = next((x for x in _KNOWN_FACTORS if _is_near(abs(ratio), x)), None)
    if wrong.agrees(sound, -1):
        kind, what = "sign", "likely has the wrong sign"
    elif not known and (partner := _swapped_with_unpaired(one, other, at_station)):
        return partner
    elif not ratio:
        kind, what = "point", "likely has the wrong address, or a dead meter"
    else:
        size = max(abs(ratio), 1 / abs(ratio))
        kind = "scale"
        what = (
            f"likely has the wrong scale, and reads {known or size:.4g} times too "
            f"{'high' if abs(ratio) > 1 else 'low'}"
            + (f" ({_KNOWN_FACTORS[known]})" if known else ", or it reads another point")
            + ", with the wrong sign too" * (ratio < 0)
        )
    # The model's flows are not today's, so the other end is named too.
    words = f"{wrong.station}: {wrong.line} {what}: {seen}; if it is right, correct that end"
    return MeterFinding(kind, words, (wrong.key, sound.key))


def _is_near(ratio: float, factor: float) -> bool:
    return ratio > 0 and abs(abs(math.log(ratio)) - math.log(factor)) < 0.06


def _swapped_with_unpaired(
    one: MeteredEnd, other: MeteredEnd, at_station: dict[str, list[MeteredEnd]]
) -> MeterFinding | None:
    for end, far in ((one, other), (other, one)):
        for lone in at_station[end.station]:
            if lone.far is None and not far.is_idle and lone.agrees(far):
                words = (
                    f"{end.station}: the points of {end.line} and {lone.line} are likely swapped: "
                    f"{lone.line} reads {lone.flow_mw:.4g} MW, which is what {far.station} sees "
                    f"on {end.line}"
                )
                return MeterFinding("swapped", words, (end.key, lone.key))
    return None


def _suspicion(end: MeteredEnd, beside: Sequence[MeteredEnd]) -> float:
    """An impossible flow counts most, then its station's other lines, then the model's flow."""
    others = [x for x in beside if x is not end and x.far and not x.is_idle]
    share = sum(not x.agrees(x.far) for x in others if x.far) / (len(others) + 1)
    score = 10 * (abs(end.flow_mw) > _OVERLOAD * end.rating) + 2 * share
    if end.modelled and (expected := end.modelled.flow_mw):
        score += min(abs(end.flow_mw - expected) / abs(expected), 2) / 2
    return score + (end.flow_mw == 0)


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
        looks = zip(*scaled, strict=True)
        return any(abs(math.fsum(x)) <= _IMBALANCE * sum(map(abs, x)) / 2 + slack for x in looks)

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
    kind = "sign" if turned else "balance"
    return MeterFinding(kind, words, tuple(x.key for x in turned or lone))
