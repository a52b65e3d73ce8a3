"""Checking the MVAr, kV, busbars, taps and plant that a fleet's gateways read."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from launcher.fleet.topology import Topology
from launcher.lookahead.line_ends import LineEnd
from launcher.verification.readings import MeterFinding
from node.outputs.status_keys import Status
from protocol.metric import Telemetry

if TYPE_CHECKING:  # an extra
    from launcher.lookahead.forecaster import Forecaster

Look = Mapping[str, Status | str]
_SHOWN_AS = {"disconnector": "busbar", "coupler": "busbar"}


def _ends_in(topology: Topology, look: Look) -> Iterator[LineEnd]:
    for node in topology.nodes:
        answer, described = look[node.name], node.described
        for line in () if isinstance(answer, str) else answer["local"].get("lines", ()):
            end = LineEnd(node.name, line["id"], line["flow_mw"], line["limit_mw"])
            buses = described[end.line].buses if end.line in described else ("", "")
            told = Telemetry(*map(line.get, Telemetry._fields))  # type: ignore[arg-type]
            yield end.between(*buses).beside(told)


def unread_telemetry(topology: Topology, looks: Sequence[Look]) -> Iterator[MeterFinding]:
    """Of lines whose MW is read."""
    seen = [{end[:2]: end.telemetry for end in _ends_in(topology, look)} for look in looks]
    for node in topology.nodes:
        for point in node.source.points if node.source else ():
            key = _SHOWN_AS.get(point.quantity or "", point.quantity or "")
            for place in ((node.name, line) for line in point.of):
                if all(place in each and getattr(each[place], key) is None for each in seen):
                    words = f"{node.name} has no {key} for {place[1]}; check {point.id!r}"
                    yield MeterFinding("unread", words, (place,))


def misfits(
    forecaster: "Forecaster", topology: Topology, looks: Sequence[Look]
) -> Iterator[MeterFinding]:
    """What the state estimator finds wrong in every look."""
    from launcher.lookahead.fit import fit

    fits = [fit(forecaster.wiring, _ends_in(topology, each), forecaster.area) for each in looks]
    if all(each.problems for each in fits):
        yield from (MeterFinding("model", problem, ()) for problem in fits[-1].problems)
    for meter in fits[-1].bad_meters:
        if meter["quantity"] != "flow_mw" and all(meter in each.bad_meters for each in fits):
            words = "{node}: the {quantity} of {line} does not fit the model and the other meters"
            words += "; check its address, scale and sign"
            yield MeterFinding("misfit", words.format(**meter), ((meter["node"], meter["line"]),))
