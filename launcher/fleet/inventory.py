"""An Ansible inventory of a topology's hosts, for the role in deploy/ansible."""

import json
from collections.abc import Sequence

from launcher.fleet.topology import TopologyNode
from node.network.addresses import parse_address

INVENTORY_FILE = "inventory.yml"
_SOURCES_WITH_EXTRAS = {"modbus", "mqtt", "iec104", "dnp3", "iec61850"}


def format_inventory(
    nodes: Sequence[TopologyNode], addresses: Sequence[str], sockets: Sequence[str]
) -> str:
    lines = ["gridfly:", "  hosts:"]
    for node, address, socket in zip(nodes, addresses, sockets, strict=True):
        lines += [
            f"    {_quoted(node.name)}:",
            f"      ansible_host: {_quoted(parse_address(address)[0])}",
            f"      gridfly_extras: {json.dumps(_extras(node))}",
            # The tag keeps Ansible from taking braces in a path for a template.
            f"      gridfly_socket: !unsafe {_quoted(socket)}",
        ]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _extras(node: TopologyNode) -> list[str]:
    outputs = {name for name in ("http", "iec104") if getattr(node, name)}
    return sorted(outputs | ({part.kind for part in node.parts} & _SOURCES_WITH_EXTRAS))
