"""What runs in each process of a local mesh. The fork server imports this once for all."""

import gc
import multiprocessing
import os
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from node.config.node import NodeConfig
from node.errors import UserError
from node.main import loop_factory, run_node

loop_factory()
NodeConfig.model_rebuild()
gc.freeze()  # or each node's collector would copy every shared page


def run(config: Path, log: Path, phase: float, gate: Connection | None) -> None:
    _write_to(log)
    if gate:
        # Started one by one, the first nodes would converge again for each newcomer, and
        # starve the launcher that is still starting the rest.
        with gate:
            gate.poll(None)
    os.environ.pop("STATE_DIRECTORY", None)  # a local mesh keeps all its files in its folder
    os.nice(5)  # the workstation stays usable under a large mesh
    launcher = multiprocessing.parent_process()
    try:
        # The sentinel closes when the launcher ends, even by SIGKILL.
        run_node(config, phase, lifeline=launcher.sentinel if launcher else None)
    except UserError as error:
        sys.exit(f"error: {error}")


def look_out(
    case: str, socket: Path, log: Path, contingencies: Path | None = None, **model: Any
) -> None:
    # Here, since nodes are to fork without scipy.
    from launcher.console.parallel import end_with_parent
    from launcher.local.lookout import run_lookout

    _write_to(log)
    end_with_parent()
    run_lookout(case, socket, contingencies=contingencies, **model)


def _write_to(log: Path) -> None:
    with log.open("ab") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
