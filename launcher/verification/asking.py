"""Asking every gateway for its status, by whichever way it can be reached."""

import asyncio
import http.client
import json
import shlex
import ssl
import subprocess
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import cast

from launcher.fleet.topology import TopologyNode
from launcher.local.client import status_at
from node.errors import UserError, cause_of
from node.network.addresses import ANY_HOST, parse_address
from node.outputs.status_keys import Status
from node.system.text import MIB

Way = Callable[[TopologyNode], Status]

_AT_ONCE = 64
_HTTP_SECONDS, _SSH_SECONDS = 5, 30
_PROGRAM = "/opt/gridfly/bin/gridfly"  # where the Ansible role puts it


def ask_all(nodes: Sequence[TopologyNode], way: Way) -> dict[str, Status | str]:
    """Text says why a gateway gave no status."""

    def one(node: TopologyNode) -> Status | str:
        try:
            return way(node)
        except UserError as error:
            return str(error)

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return dict(zip((node.name for node in nodes), pool.map(one, nodes), strict=True))


def by_socket(folder: Path) -> Way:
    return lambda node: asyncio.run(status_at(folder / f"{node.name}.sock"))


def by_http(node: TopologyNode, tls: ssl.SSLContext | None = None) -> Status:
    if node.http is None:
        raise UserError("it has no http; set that, or use --ssh")
    host, port = parse_address(node.http.listen)
    if host in (ANY_HOST, "0.0.0.0", "::"):
        host = _host_of(node)
    elif _is_loopback(host) and not _is_loopback(_host_of(node)):
        raise UserError("its http listens only on loopback; use --ssh")
    # Not urllib, which would follow redirects and send this through a proxy.
    connection = http.client.HTTPConnection(host, port, timeout=_HTTP_SECONDS)
    if node.http.tls:
        connection = http.client.HTTPSConnection(host, port, timeout=_HTTP_SECONDS, context=tls)
    try:
        connection.request("GET", "/status")
        return _status_in(connection.getresponse().read(4 * MIB))
    except (OSError, http.client.HTTPException) as error:
        is_about_tls = node.http.tls and isinstance(error, ssl.SSLError | ConnectionResetError)
        advice = "; see --ca-file and --cert-file" * (is_about_tls)
        raise UserError(f"{host} port {port}: {cause_of(error)}{advice}") from None
    finally:
        connection.close()


def by_ssh(user: str | None, run_dir: str) -> Way:
    def way(node: TopologyNode) -> Status:
        socket = PurePosixPath(run_dir, f"{node.name}.sock")
        remote = shlex.join([_PROGRAM, "status", str(socket), "--json"])
        # The socket is open only to the service's group.
        script = f'if [ "$(id -u)" = 0 ]; then {remote}; else sudo -n {remote}; fi'
        login = ["-l", user] if user else []
        command = ["ssh", "-o", "BatchMode=yes", *login, "--", _host_of(node), script]
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SSH_SECONDS
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            cause = cause_of(error) if isinstance(error, OSError) else "no answer in time"
            raise UserError(f"ssh: {cause}") from None
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().splitlines()
            raise UserError(said[-1] if said else f"ssh ended with {done.returncode}")
        return _status_in(done.stdout)

    return way


def _host_of(node: TopologyNode) -> str:
    if node.address is None:
        raise UserError("it has no address; for a local mesh, give --dir")
    return parse_address(node.address)[0]


def _is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


def _status_in(data: bytes) -> Status:
    try:
        status = json.loads(data)
    except (ValueError, RecursionError):
        status = None
    if not (isinstance(status, dict) and {"name", "local"} <= status.keys()):
        raise UserError("the answer is not gridfly's")
    return cast(Status, status)
