"""The `gridfly` command."""

import io
import os
import sys
from pathlib import Path

from node.errors import UserError, needs_extra, printable


def main() -> None:
    # Nothing here gains from BLAS threads, and each costs a daemon memory and a fork its safety.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a gateway's locale may be ASCII
    try:
        with needs_extra("this command"):
            _dispatch(sys.argv[1:])
    except UserError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _dispatch(arguments: list[str]) -> None:
    match arguments:
        case ["node", config] if not config.startswith("-"):
            # A daemon would carry click in memory for years, to read one argument.
            from node.main import run_node

            run_node(Path(config))
        case _:
            from launcher.commands.group import gridfly

            gridfly(arguments, prog_name="gridfly")


def _fail(message: str) -> None:
    sys.exit("error: " + "\n".join(map(printable, message.split("\n"))))
