"""A topology that the user has worked on, brought up to date with a changed model."""

from collections.abc import Iterator, Mapping
from typing import Any

from launcher.console import terminal
from launcher.fleet.topology import Topology, mesh_config
from protocol.metric import Line

_Data = dict[str, Any]
_FROM_THE_MODEL = ("neighbours", "neighbors", "lines", "far_ends")
_REVEALING = ("disclose", "share_flows")
_BY_SIZE = ("settle", "ttl", "round")


def chosen_settings(written: _Data, before: Topology) -> _Data:
    """Its [mesh], without the timing that only followed from its size."""
    usual = mesh_config({}, len(before.nodes), before.graph.diameter, before.path)
    given = written.get("mesh", {})
    return {k: v for k, v in given.items() if k not in _BY_SIZE or v != getattr(usual, k)}


def updated(written: _Data, before: Topology, fresh: _Data) -> _Data:
    """`fresh`, with the user's keys, sources, nodes and links."""
    old = {node.name: data for node, data in zip(before.nodes, written["node"], strict=True)}
    modelled = {data["name"]: data for data in fresh["node"]}
    own = {
        name: data
        for name, data in old.items()
        if name not in modelled and not data.keys() & {"lines", "far_ends"}
    }
    # A new node reveals no more than all the others do.
    shared = {key: True for key in _REVEALING if all(getattr(x, key) for x in before.nodes)}
    nodes = {name: _node(old.get(name, shared), data) for name, data in modelled.items()} | own
    links = _links(before, fresh)
    for name, data in nodes.items():
        kept = {key: value for key, value in data.items() if key != "neighbors"}
        nodes[name] = kept | {"neighbours": [x for x in links.get(name, ()) if x in nodes]}
        if "source" in data and "far_ends" in data:
            far_ends = [each for each in data["far_ends"] if each["node"] in nodes]
            nodes[name]["far_ends"] = far_ends
    defaults = {"defaults": written["defaults"]} if "defaults" in written else {}
    return fresh | defaults | {"node": list(nodes.values())}


def _node(old: _Data, fresh: _Data) -> _Data:
    mine = {key: value for key, value in old.items() if key not in _FROM_THE_MODEL}
    if "source" in old:  # its lines have the user's names
        far_ends = {"far_ends": old["far_ends"]} if "far_ends" in old else {}
        return {"name": fresh["name"], "neighbours": []} | mine | far_ends
    far_names = {(x["id"], x["node"]): x.get("their_id") for x in old.get("far_ends", ())}
    far_ends_now = [
        each | ({"their_id": name} if (name := far_names.get((each["id"], each["node"]))) else {})
        for each in fresh["far_ends"]
    ]
    return {"name": fresh["name"]} | mine | {"lines": fresh["lines"], "far_ends": far_ends_now}


def _links(before: Topology, fresh: _Data) -> dict[str, list[str]]:
    """Those along today's lines, but for any that the user took out, and with those added."""
    names = before.names
    linked = {frozenset((names[a], names[b])) for a, b in before.graph.links()}
    along_lines = {frozenset((x.name, far.node)) for x in before.nodes for far in x.far_ends}
    now = {frozenset((x["name"], other)) for x in fresh["node"] for other in x["neighbours"]}
    found: dict[str, list[str]] = {}
    for a, b in sorted(map(sorted, (now - (along_lines - linked)) | (linked - along_lines))):
        found.setdefault(a, []).append(b)
    return found


def changes(before: Topology, after: Topology) -> Iterator[str]:
    """What came and went. `after` is straight from the model."""
    stations = [[x.name for x in each.nodes if x.lines or x.far_ends] for each in (before, after)]
    was, now = map(_lines, (before, after))
    for kind, (old, new) in (("station", stations), ("line", (list(was), list(now)))):
        for verb, these, others in (("came", new, set(old)), ("went", old, set(new))):
            if names := [name for name in these if name not in others]:
                yield f"{len(names)} {kind}(s) {verb}: {terminal.listed(names, 100)}"
    rerated = [
        f"{name} from {earlier.limit_mw:g} to {line.limit_mw:g} MW"
        for name, line in now.items()
        if line and (earlier := was.get(name)) and earlier.limit_mw != line.limit_mw
        if name not in after.model.unrated
    ]
    if rerated:
        yield f"{len(rerated)} limit(s) changed: {terminal.listed(rerated, 100)}"


def stale_sources(before: Topology, after: Topology) -> Iterator[str]:
    """Where a source in the topology file lacks a line that has come."""
    was = _lines(before)
    sourced = {node.name for node in before.nodes if node.source and node.far_ends}
    for node in (node for node in after.nodes if node.name in sourced):
        if came := [each.id for each in node.far_ends if each.id not in was]:
            yield f"{node.name} has a source in {before.path}; add {terminal.listed(came)} to it"


def _lines(topology: Topology) -> Mapping[str, Line | None]:
    paired = {far.id: None for node in topology.nodes for far in node.far_ends}
    return paired | {line.id: line.line() for node in topology.nodes for line in node.lines}
