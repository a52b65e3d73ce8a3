import json
from collections.abc import Sequence
from pathlib import Path

import click
import tomli_w

from launcher.commands import options
from launcher.console import terminal
from launcher.fleet import generated
from launcher.fleet.cuts import braced, report_cuts
from launcher.fleet.generated import KEY_FILE, is_generated, refuse_to_overwrite
from launcher.fleet.topology import Topology, TopologyNode
from launcher.sheets.applying import load_site
from launcher.sheets.prefill import STATIONS, sheet_path
from node.config.node import NodeConfig
from node.errors import UserError
from node.network.addresses import ANY_HOST, ip_version, parse_address
from node.schema.files import validate

_HEADER = "# Written by `gridfly deploy`. Change the topology and deploy again, or this is lost.\n"
INVENTORY_FILE = "inventory.yml"
_SOURCES_WITH_EXTRAS = {"modbus", "mqtt", "iec104", "dnp3", "iec61850"}


@click.command("deploy")
@click.argument("topology_file", metavar="TOPOLOGY", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, required=True, help="The folder to write.")
@click.option(
    "--run-dir", default="/run/gridfly", show_default=True, help="The hosts' folder for sockets."
)
@options.add_links
def command(topology_file: Path, output: Path, run_dir: str, add_links: bool = False) -> None:
    """Write NAME.toml for each host of TOPOLOGY, an inventory, and a key if none is there.

    The sheets of stations and points beside TOPOLOGY are read, once they are filled in.
    """
    # Paths stay as written, since they name files on the hosts and not on this machine.
    site = load_site(topology_file, folder=Path())
    topology = site.topology
    addresses = _addresses(topology)
    given, topology = topology, braced(topology) if add_links else topology
    sockets = [str(Path(run_dir, f"{name}.sock")) for name in topology.names]
    texts = {}
    for index, (name, socket) in enumerate(zip(topology.names, sockets, strict=True)):
        config = topology.node_config(index, addresses, key_file=KEY_FILE, status_socket=socket)
        config["listen"] = topology.nodes[index].listen or _listen(addresses, index)
        file = output / f"{name}.toml"
        validate(NodeConfig, config, file)
        refuse_to_overwrite(file, _HEADER)
        texts[file] = _HEADER + tomli_w.dumps(config)
    output.mkdir(mode=0o700, parents=True, exist_ok=True)
    generated.ensure_key(output)
    _add_inventory(texts, output, format_inventory(topology.nodes, addresses, sockets))
    if kept := generated.write_generated(texts):
        terminal.warn(kept)
    others = sorted(set(output.glob("*.toml")) - texts.keys())
    if left := [file.stem for file in others if file.is_file() and is_generated(file, _HEADER)]:
        terminal.warn(
            f"no longer in the topology: {terminal.listed(left)}; stop their daemons, and "
            f"delete their configs from {output}"
        )
    if len({parse_address(address)[0] for address in addresses}) < len(addresses):
        terminal.note("some nodes share an address; the Ansible role installs one daemon a host")
    if fixed := [node.name for node in topology.nodes if node.lines]:
        terminal.warn(
            f"{len(fixed)} node(s), such as {fixed[0]}, have fixed lines, which look current for "
            "ever; to follow the real grid, give each a source instead"
        )
    report_cuts(given, add_links)
    terminal.warnings([*site.warnings, *topology.warnings()])
    terminal.say(
        f"wrote {len(sockets)} configs to {output}; each host needs its own and {KEY_FILE}"
    )


def _add_inventory(texts: dict[Path, str], output: Path, text: str) -> None:
    file = output / INVENTORY_FILE
    try:
        refuse_to_overwrite(file, _HEADER)
    except UserError:
        terminal.warn(f"{file}: not written by this command, so it is kept as it is")
    else:
        texts[file] = _HEADER + text


def _addresses(topology: Topology) -> list[str]:
    owner_of: dict[str, str] = {}
    for node in topology.nodes:
        place = f"{topology.path}: node[{node.name!r}].address"
        if node.address is None:
            sheet = sheet_path(topology.path, STATIONS)
            other = f", or fill in {sheet}" * sheet.exists()
            raise UserError(f'{place}: is required to deploy; add address = "HOST:PORT"{other}')
        if node.address in owner_of:
            raise UserError(f"{place}: {owner_of[node.address]} has it too; change the port")
        owner_of[node.address] = node.name
    return list(owner_of)


def _listen(addresses: list[str], index: int) -> str:
    """The node's own address, unless it is a name or the mesh mixes address families."""
    versions = {ip_version(parse_address(address)[0]) for address in addresses}
    if len(versions) == 1 and None not in versions:
        return addresses[index]
    return f"{ANY_HOST}:{parse_address(addresses[index])[1]}"


def format_inventory(
    nodes: Sequence[TopologyNode], addresses: Sequence[str], sockets: Sequence[str]
) -> str:
    """An Ansible inventory of a topology's hosts, for the role in deploy/ansible."""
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
