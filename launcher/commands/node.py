from pathlib import Path

import click

from launcher.commands import options
from node.main import run_node


@click.command("node")
@click.argument("config", type=options.PATH)
def command(config: Path) -> None:
    """Run one daemon from the TOML file CONFIG.

    SIGHUP reloads the config and the keys. SIGTERM says goodbye to the mesh and exits.
    """
    run_node(config)
