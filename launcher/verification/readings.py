"""What each meter showed in several looks at the fleet, beside what the model expects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError

from launcher.fleet.topology import Topology, TopologyNode
from node.outputs.status_keys import Status
from protocol.link.pairing import flows_part
from protocol.metric import Line

# Under this share of its limit, a line's two ends agree whatever their signs.
IDLE = 0.02


class MeterFinding(NamedTuple):
    kind: str
    words: str
    ends: tuple[tuple[str, str], ...]  # station and line, of those to look at


class _Shown(NamedTuple):
    id: str
    flow_mw: float
    limit_mw: float


_SHOWN = TypeAdapter(list[_Shown])


@dataclass(eq=False)
class MeteredEnd:
    station: str
    line: str
    flows: list[float]  # one for each look
    limit_mw: float
    buses: tuple[str, str]
    modelled: Line | None
    is_rated: bool  # in the model
    far: "MeteredEnd | None" = field(default=None, repr=False)

    @property
    def key(self) -> tuple[str, str]:
        return self.station, self.line

    @property
    def flow_mw(self) -> float:
        return self.flows[-1]

    @property
    def rating(self) -> float:
        """The model's, if it has one, since the gateway's may be the mistake."""
        return self.modelled.limit_mw if self.modelled and self.is_rated else self.limit_mw

    @property
    def is_idle(self) -> bool:
        return max(map(abs, self.flows)) <= IDLE * self.rating

    def agrees(self, other: "MeteredEnd", factor: float = 1) -> bool:
        """With `other` as its far end, in some look: flows move between two readings."""
        rating = other.rating
        ours = (Line("", factor * flow, rating) for flow in self.flows)
        theirs = (Line("", flow, rating) for flow in other.flows)
        return not all(flows_part(*pair) for pair in zip(ours, theirs, strict=True))


def ends_in(
    topology: Topology, modelled: Topology, looks: Sequence[Mapping[str, Status | str]]
) -> tuple[list[MeteredEnd], list[MeterFinding]]:
    """The ends that were read in every look, and why the others were not."""
    ends: dict[tuple[str, str], MeteredEnd] = {}
    gaps, unrated = [], set(modelled.model.unrated)
    by_name = {node.name: node for node in modelled.nodes}
    for node, model in ((node, by_name[node.name]) for node in topology.nodes):
        answers = [look[node.name] for look in looks]
        shown = [_lines_in(answer, node) for answer in answers]
        if failures := [each for each in shown if isinstance(each, str)]:
            why = f"{node.name}: {failures[-1]}"
            gaps.append(MeterFinding("unreached", why, ((node.name, ""),)))
            continue
        lines = [each for each in shown if not isinstance(each, str)]
        expected = {line.id: line.line() for line in model.lines}
        described = node.described
        wanted = dict.fromkeys([*described, *(each.id for each in node.far_ends), *lines[-1]])
        for line_id in (each for each in wanted if all(each in look for look in lines)):
            ends[node.name, line_id] = MeteredEnd(
                node.name,
                line_id,
                [look[line_id].flow_mw for look in lines],
                lines[-1][line_id].limit_mw,
                described[line_id].buses if line_id in described else ("", ""),
                expected.get(line_id),
                line_id not in unrated,
            )
        if unread := [each for each in wanted if (node.name, each) not in ends]:
            errors = (x["local"].get("source", {}).get("error") for x in answers if type(x) is dict)
            cause = next(filter(None, errors), "is its config as deployed from these sheets?")
            words = f"{node.name} has no reading of {', '.join(unread)}: {cause}"
            gaps.append(MeterFinding("unread", words, tuple((node.name, each) for each in unread)))
    for node in topology.nodes:
        for far in (each.far_end() for each in node.far_ends):
            if end := ends.get((node.name, far.id)):
                end.far = ends.get((far.node, far.id_there))
    return list(ends.values()), gaps


def _lines_in(answer: Status | str, node: TopologyNode) -> dict[str, _Shown] | str:
    if isinstance(answer, str):
        return answer
    if answer["name"] != node.name:
        return f"the daemon there is named {answer['name']!r}; are two addresses swapped?"
    try:
        rows = [[dict(row)[key] for key in _Shown._fields] for row in answer["local"]["lines"]]
        return {each.id: each for each in _SHOWN.validate_python(rows)}
    except (KeyError, TypeError, ValidationError):
        return "its status has no lines; upgrade it"
