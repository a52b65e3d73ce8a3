"""Checking that a CGMES model has all its parts, since pypowsybl reads on without some."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from launcher.grid.readers.archives import Member
from node.errors import UserError

_ID = rb"""\s*=\s*["'](?:[^"']*[#:])?_?([^"'#:]+)["']"""
_DEFINED = re.compile(rb"rdf:(?:ID|about)" + _ID)
_INJECTION = re.compile(
    rb"<\w+:(?:EnergyConsumer|(?:Non)?ConformLoad|(?:As|S)ynchronousMachine)\s+rdf:(?:ID|about)"
    + _ID
)
_TERMINAL = re.compile(rb"<\w+:Terminal\s+rdf:(?:ID|about)" + _ID)
_SET_POINTS = (
    "EnergyConsumer.p",
    "RotatingMachine.p",
    "ExternalNetworkInjection.p",
    "PowerElectronicsConnection.p",
    "EnergySource.activePower",
)
_BASE_VOLTAGE = re.compile(rb"VoltageLevel\.BaseVoltage\s+rdf:resource" + _ID)
_NODE = re.compile(rb"Terminal\.(?:Topological|Connectivity)Node\s+rdf:resource" + _ID)
_POWER = re.compile(rb":(?:EnergyConsumer|RotatingMachine)\.p>")
_EQUIPMENT = b":Terminal.ConductingEquipment"
_BOUNDARY = re.compile(rb"Model\.profile>[^<]*Boundary|boundaryPoint>true|:BoundaryPoint\s")


def check_profiles(profiles: Sequence[Member], origin: str) -> list[str]:
    """Refuses a model that lacks a part. Returns notes."""
    equipment = [each for each in profiles if _EQUIPMENT in each.data]
    powers = [each for each in profiles if _POWER.search(each.data)]
    if not equipment:
        raise UserError(f"{origin}: has no EQ profile; name a folder or a zip with all profiles")
    countries = [each for each in equipment if _INJECTION.search(each.data)]  # no boundary set
    nodeless = [each for each in countries if b":Terminal.ConnectivityNode" not in each.data]
    topologies = [each for each in profiles if b":Terminal.TopologicalNode" in each.data]
    for having, things, pattern, needed, kind in (
        (equipment, "loads and generators", _INJECTION, powers, "SSH"),
        (powers, "loads and generators", _INJECTION, equipment, "EQ"),
        (nodeless, "terminals", _TERMINAL, topologies, "TP"),
    ):
        matched = _ids(pattern, needed)
        for profile in having:
            if (own := _ids(pattern, [profile])) and own.isdisjoint(matched):
                raise UserError(
                    f"{origin}: lacks the {kind} profile for the {len(own)} {things} of "
                    f"{profile.name}; name a folder or a zip with all profiles"
                )
    defined = _ids(_DEFINED, profiles)
    voltages, nodes = (_ids(pattern, profiles) - defined for pattern in (_BASE_VOLTAGE, _NODE))
    has_boundary = any(_BOUNDARY.search(each.data) for each in profiles)
    lacking = f"refers to {len(voltages | nodes)} nodes or base voltages that none of its files has"
    if voltages or (nodes and not has_boundary):
        wanted = "the version of the boundary set" if has_boundary else "the boundary set"
        advice = f"add {wanted} (EQ_BD and TP_BD) that it was made with"
        raise UserError(f"{origin}: {lacking}; {advice}")
    return [f"it {lacking}, so lines may be left out; is the boundary set whole?"] * bool(nodes)


def dropped_power(profiles: Sequence[Member], imported: Iterable[str]) -> list[str]:
    """Notes on equipment that has a set point in the files, but none of the ids `imported`."""
    known = set(map(_bare, imported))
    lost: dict[str, list[float]] = defaultdict(list)
    for profile in profiles:
        if not any(f":{name}>".encode() in profile.data for name in _SET_POINTS):
            continue
        for element in ElementTree.fromstring(profile.data):
            values = {_local(each.tag): each.text or "" for each in element}
            names = {_bare(x) for key, x in element.items() if _local(key) in ("ID", "about")}
            if names.isdisjoint(known) and values.get("Equipment.inService") != "false":
                with contextlib.suppress(ValueError):
                    mw = sum(abs(float(values.get(name, 0))) for name in _SET_POINTS)
                    lost[_local(element.tag)] += [mw] * (mw > 0)
    return [
        f"{len(sizes)} {kind} with {sum(sizes):.6g} MW are left out, "
        "as pypowsybl does not import them"
        for kind, sizes in sorted(lost.items())
        if sizes
    ]


def _local(tag: str) -> str:
    return tag.rpartition("}")[2]


def _bare(name: str) -> str:
    """pypowsybl strips and decodes ids."""
    return unquote_plus(name.rpartition("#")[2].removeprefix("urn:uuid:")).removeprefix("_")


def _ids(pattern: re.Pattern[bytes], profiles: Sequence[Member]) -> set[bytes]:
    return {found for each in profiles for found in pattern.findall(each.data)}
