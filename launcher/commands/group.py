"""The list of commands."""

import importlib

import click

# Listed here so that neither --help nor a command imports other commands' libraries.
_GROUPS = {
    "To try it out": {
        "demo": "Run IEEE 118 as 118 real processes, beside the exact value",
        "replay": "Say what gridfly would have said of your own history of flows",
        "control": "Stop a node or trip a line in the running demo",
        "up": "Run a topology as a local mesh",
    },
    "To plan a mesh, at a workstation": {
        "rcf": "Compute the exact R_CF and stress centrally",
        "calibrate": "Find alarm thresholds for a grid, and their error rates",
        "lookahead": "Find the outage that would black a grid out, and what would help",
        "topology": "Write a topology for a grid case",
        "browse": "List an IEC 61850 device's or file's points, for the sheet",
        "deploy": "Write each host's config, and an inventory, from a topology",
        "verify": "Check a running fleet's meters for wrong signs, scales and points",
        "keygen": "Make a mesh key",
    },
    "To operate a gateway": {
        "node": "Run one daemon",
        "status": "Show one node, or a whole local mesh",
        "survey": "Print every shared line end in the mesh",
        "lookout": "Keep looking ahead beside a daemon, and tell every node",
        "check": "Validate nodes' configs, or a topology",
        "measure": "Read a measurement source once",
        "push": "Send a file of measurements to a running node",
        "keys": "Rotate the keys in a key file",
    },
    "During a shift": {
        "events": "List or follow what has happened in the grid, and who did what",
        "acknowledge": "Acknowledge the alarm, for every gateway",
        "shelve": "Keep one cause or contingency from ringing, for a time",
        "work": "Mark a gateway or a line as out of service, for a time",
    },
    "To study the method": {
        "simulate": "Run a mesh with faults on a virtual clock",
        "study": "Repeat the paper's experiments",
        "threshold": "Find the R_CF under which a grid cascades, as the paper does",
        "bench": "Measure error, speed and cost, beside baselines",
        "faults": "Test the protocol against random fault schedules",
    },
}
COMMANDS = {name: summary for group in _GROUPS.values() for name, summary in group.items()}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"launcher.commands.{name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for title, group in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), text) for name, text in group.items()])


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gridfly")
def gridfly() -> None:
    """A power grid's robustness against cascading failures, R_CF, computed live by gossip."""
