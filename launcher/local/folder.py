"""The folder of a local mesh: NAME.toml, .sock, .pid and .log for each node, and one key."""

import fcntl
import os
import re
import socket
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

import tomli_w

from launcher.console import terminal
from launcher.fleet import generated
from launcher.fleet.generated import KEY_FILE
from launcher.fleet.topology import Topology
from node.errors import UserError
from node.outputs.status_socket import check_socket_path, is_served

_HEADER = "# Written by gridfly for a local mesh, and written again at its next start.\n"
CONTROL_SOCKET = "control"


@contextmanager
def claimed(folder: Path | None) -> Iterator[Path]:
    """The folder, held against a second launcher. With None, a temporary one."""
    with ExitStack() as cleanup:
        if folder is None:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gridfly-")))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
        cleanup.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"{folder}: a mesh is running here; use another --dir") from None
        yield folder.absolute()


def write_configs(topology: Topology, folder: Path) -> list[socket.socket]:
    """Returns sockets that hold each node's port, to be closed just before the nodes bind."""
    for name in topology.names:
        _check_free(folder, name)
    generated.ensure_key(folder)
    holders = [socket.socket(type=socket.SOCK_DGRAM) for _ in topology.nodes]
    for holder in holders:
        holder.bind(("127.0.0.1", 0))
    addresses = [f"127.0.0.1:{holder.getsockname()[1]}" for holder in holders]
    texts = {}
    for index, name in enumerate(topology.names):
        files = {"status_socket": f"{name}.sock", "pid_file": f"{name}.pid"}
        config = topology.node_config(index, addresses, key_file=KEY_FILE, **files)
        texts[folder / f"{name}.toml"] = _HEADER + tomli_w.dumps(config)
    if kept := generated.write_generated(texts, 0o600):
        terminal.note(kept)
    return holders


def forget_earlier_runs(folder: Path, names: Sequence[str]) -> None:
    """Their alarms and events are of a grid that is gone."""
    for name, suffix in product(names, ("alarm", "events")):
        (folder / f"{name}.{suffix}").unlink(missing_ok=True)


def page_addresses(count: int) -> list[str]:
    """Free TCP ports on loopback, all different."""
    with ExitStack() as held:
        probes = [held.enter_context(socket.socket()) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [f"127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def node_names(folder: Path) -> list[str]:
    """The nodes of the mesh in a folder, running or not, with bus2 before bus10."""
    names = {path.stem for path in folder.glob("*.sock")}
    names |= {path.stem for path in folder.glob("*.toml") if generated.is_generated(path, _HEADER)}
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(20), name))


def _check_free(folder: Path, name: str) -> None:
    config, status_socket = folder / f"{name}.toml", folder / f"{name}.sock"
    check_socket_path(status_socket)
    generated.refuse_to_overwrite(config, _HEADER)
    if is_served(status_socket):
        raise UserError(f"{status_socket}: a daemon is running here; stop it or use another --dir")
