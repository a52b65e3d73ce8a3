from pathlib import Path

import click

from launcher.commands import options
from launcher.console import terminal
from node.network.keys import permission_warning
from node.preflight import load_checked
from node.sources.mqtt.config import MqttConfig


@click.command("check")
@click.argument("path", metavar="CONFIG", type=options.PATH)
def command(path: Path) -> None:
    """Validate CONFIG and its key file as the daemon would, without opening any socket.

    To try the source as well, use `gridfly measure CONFIG`.
    """
    config, keys = load_checked(path)
    if warning := permission_warning(config.key_file):
        terminal.warn(warning)
    brokers = [part for part in config.parts if isinstance(part, MqttConfig)]
    if any(broker.password_file and not broker.tls for broker in brokers):
        terminal.warn("the MQTT password travels in the clear; set tls = true")
    if config.on_alarm and config.mesh.threshold is None and not config.mesh.stress_threshold:
        terminal.warn("on_alarm never runs, because mesh.threshold is not set")
    terminal.say(
        f"{path}: valid; node {config.name} of mesh {config.mesh.name}, "
        f"{len(config.neighbours)} neighbour(s), {len(keys)} key(s)"
    )
