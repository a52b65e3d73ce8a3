"""The list of commands."""

import importlib

import click

# Listed here so that neither --help nor a command imports other commands' libraries.
COMMANDS = {
    "demo": "Run IEEE 118 as 118 real processes, beside the exact value",
    "node": "Run one daemon",
    "up": "Run a topology as a local mesh",
    "status": "Show one node, or a whole local mesh",
    "topology": "Write a topology for a grid case",
    "rcf": "Compute the exact R_CF centrally",
    "measure": "Read a measurement source once",
    "push": "Send a file of measurements to a running node",
    "check": "Validate a node's config",
    "deploy": "Write each host's config from a topology",
    "keygen": "Make a mesh key",
    "keys": "Rotate the keys in a key file",
    "control": "Stop a node or trip a line in the running demo",
    "simulate": "Run a mesh with faults on a virtual clock",
    "study": "Repeat the paper's experiments",
    "threshold": "Find the R_CF under which a grid cascades",
    "calibrate": "Find alarm thresholds for a grid, and their error rates",
    "bench": "Measure error, speed and cost, beside baselines",
    "faults": "Test the protocol against random fault schedules",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"launcher.commands.{name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gridfly")
def gridfly() -> None:
    """A power grid's robustness against cascading failures, R_CF, computed live by gossip."""
