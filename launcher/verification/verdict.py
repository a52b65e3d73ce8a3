"""All that a few looks at a fleet show, and what they could not."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from launcher.fleet.topology import Topology
from launcher.verification import against_model
from launcher.verification.readings import End, Finding, ends_in
from launcher.verification.two_ends import disagreements
from node.outputs.status_socket import Status


class Verdict(NamedTuple):
    findings: list[Finding]
    confirmed: list[End]
    idle: list[End]  # so that a wrong sign or scale would not show
    lone: list[End]  # with no second meter to be held against


def verdict_on(
    topology: Topology, modelled: Topology, looks: Sequence[Mapping[str, Status | str]]
) -> Verdict:
    ends, findings = ends_in(topology, modelled, looks)
    findings += disagreements(ends)
    findings += against_model.shared_mistakes(_clear_of(findings, ends))
    clear = set(_clear_of(findings, ends))
    balanced: set[End] = set()
    for bus, senses in against_model.passive_buses(ends, topology).items():
        if clear.issuperset(senses):
            if found := against_model.imbalance(bus, senses):
                findings.append(found)
            else:
                balanced |= senses.keys()
    rest = _clear_of(findings, ends)
    findings += against_model.wrong_limits(ends)
    moving = [end for end in rest if not end.is_idle]
    return Verdict(
        findings,
        [end for end in moving if end.far or end in balanced],
        [end for end in rest if end.is_idle],
        [end for end in moving if not (end.far or end in balanced)],
    )


def _clear_of(findings: Sequence[Finding], ends: Sequence[End]) -> list[End]:
    named = {key for each in findings for key in each.ends}
    return [x for x in ends if x.key not in named and not (x.far and x.far.key in named)]
