"""Checking that a CGMES model has all its parts, since pypowsybl reads on without some."""

import re
from collections.abc import Sequence

from launcher.grid.readers.archives import Member
from node.errors import UserError

_ID = rb"""\s*=\s*["'](?:[^"']*[#:])?_?([^"'#:]+)["']"""
_DEFINED = re.compile(rb"rdf:(?:ID|about)" + _ID)
_INJECTION = re.compile(
    rb"<\w+:(?:EnergyConsumer|(?:Non)?ConformLoad|(?:As|S)ynchronousMachine)\s+rdf:(?:ID|about)"
    + _ID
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
    for having, needed, kind in ((equipment, powers, "SSH"), (powers, equipment, "EQ")):
        matched = _ids(_INJECTION, needed)
        for profile in having:
            if (own := _ids(_INJECTION, [profile])) and own.isdisjoint(matched):
                raise UserError(
                    f"{origin}: lacks the {kind} profile for the {len(own)} loads and generators "
                    f"of {profile.name}; name a folder or a zip with all profiles"
                )
    defined = _ids(_DEFINED, profiles)
    voltages, nodes = (_ids(pattern, profiles) - defined for pattern in (_BASE_VOLTAGE, _NODE))
    has_boundary = any(_BOUNDARY.search(each.data) for each in profiles)
    lacking = f"refers to {len(voltages | nodes)} nodes or base voltages that none of its files has"
    if voltages or (nodes and not has_boundary):
        wanted = "the version of the boundary set" if has_boundary else "the boundary set"
        raise UserError(
            f"{origin}: {lacking}; add {wanted} (EQ_BD and TP_BD) that it was made with"
        )
    return [f"it {lacking}, so lines may be left out; is the boundary set whole?"] * bool(nodes)


def _ids(pattern: re.Pattern[bytes], profiles: Sequence[Member]) -> set[bytes]:
    return {found for each in profiles for found in pattern.findall(each.data)}
