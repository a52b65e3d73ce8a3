import contextlib
from collections.abc import Sequence
from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.fleet.topology import mismatches, read_data
from launcher.sheets.applying import load_site
from node.config.certificates import Certificates
from node.config.node import NodeConfig, load_config
from node.errors import UserError
from node.network.keys import permission_warning
from node.preflight import file_problems, load_checked
from node.sources.mqtt.config import MqttConfig


@click.command("check")
@click.argument("path", metavar="CONFIG", type=options.PATH)
@click.argument("more", metavar="[CONFIG]...", type=options.PATH, nargs=-1)
@click.option(
    "--files", is_flag=True,
    help="Also see that this user can read each source's file, and write where the daemon does.",
)  # fmt: skip
def command(path: Path, more: Sequence[Path] = (), files: bool = False) -> None:
    """Validate each CONFIG and its key file as the daemon would, without opening any socket.

    far_ends are compared between the configs given, and with any NAME.toml beside them. A
    topology is checked as a whole. To try a source as well, use `gridfly measure CONFIG`.
    """
    configs, verdicts = {}, []
    problems: list[str] = []
    for each in (path, *more):
        if isinstance(read_data(each).get("node"), list):
            topology = load_site(each).topology
            problems += topology.pair_problems()
            verdicts.append(f"{each}: valid; a topology of {len(topology.nodes)} nodes")
        else:
            configs[each], verdict = _check_config(each, files)
            verdicts.append(verdict)
    given = {config.name: config for config in configs.values()}
    for each, config in configs.items():
        unknown = {far.node for far in config.far_ends} - given.keys()
        problems += mismatches(config, given | _beside(each, unknown, config.mesh.name))
    if problems:
        raise UserError("far_ends do not match:\n  " + "\n  ".join(problems))
    for verdict in verdicts:
        terminal.say(verdict)


def _beside(path: Path, names: set[str], mesh: str) -> dict[str, NodeConfig]:
    """As `deploy` and `up` write them."""
    found = {}
    for name in names:
        with contextlib.suppress(UserError):  # it is not what we were asked to check
            config = load_config(path.with_name(f"{name}.toml"))
            if (config.name, config.mesh.name) == (name, mesh):
                found[name] = config
    return found


def _check_config(path: Path, files: bool) -> tuple[NodeConfig, str]:
    config, keys = load_checked(path)
    if files and (problems := file_problems(config)):
        raise UserError("; ".join(problems))
    terminal.warnings([permission_warning(config.key_file), *Certificates(config).warnings()])
    if config.iec104 and config.iec104.tls and not config.iec104.ca_file:
        terminal.warn("iec104 has no ca_file, so a master need show no certificate")
    brokers = [part for part in config.parts if isinstance(part, MqttConfig)]
    if any(broker.password_file and not broker.tls for broker in brokers):
        terminal.warn("the MQTT password travels in the clear; set tls = true")
    if config.on_alarm and config.mesh.threshold is None and not config.mesh.stress_threshold:
        terminal.warn("on_alarm never runs, because mesh.threshold is not set")
    return config, (
        f"{path}: valid; node {config.name} of mesh {config.mesh.name}, "
        f"{len(config.neighbours)} neighbour(s), {len(keys)} key(s)"
    )
