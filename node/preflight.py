"""What start-up, reload and `gridfly check` verify of a config before any socket is opened."""

import importlib
import os
import shutil
from pathlib import Path

from node.config.certificates import Certificates
from node.config.node import NodeConfig, load_config
from node.errors import UserError, needs_extra
from node.network.keys import read_keys
from node.network.tokens import read_tokens
from node.outputs.status_socket import check_socket_path
from node.sources.registry import open_source
from node.sources.tables.layout import TableConfig
from node.system.text import opened

_NEEDS_RESTART = ("name", "listen", "status_socket", "pid_file", "alarm_file")


def load_checked(path: Path) -> tuple[NodeConfig, list[bytes]]:
    config = load_config(path)
    try:
        keys = read_keys(config.key_file)
        check_socket_path(config.status_socket)
        open_source(config)
        Certificates(config)
        if config.http:
            with needs_extra("[http]"):
                importlib.import_module("node.outputs.http")
            if config.http.token_file:
                read_tokens(config.http.token_file)
        if config.iec104:
            with needs_extra("[iec104]"):
                importlib.import_module("node.outputs.iec104")
        for program in config.on_alarm[:1]:
            # Found out now, not in the hour when it is needed.
            if not shutil.which(path.absolute().parent / program if "/" in program else program):
                raise UserError(f"on_alarm: {program!r} is not an executable program")
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    return config, keys


def file_problems(config: NodeConfig) -> list[str]:
    """With the files that a daemon opens only once it runs. They need not exist when it starts."""
    problems = []
    for part in config.parts:
        if isinstance(part, TableConfig):
            try:
                with opened(part.path):
                    pass
            except UserError as error:
                problems.append(str(error))
    history = config.history.path if config.history else None
    for path in filter(None, (config.status_socket, config.pid_file, config.alarm_file, history)):
        folder = path.parent
        will_be_made = folder == config.status_socket.parent and not os.path.exists(folder)
        if not os.access(folder.parent if will_be_made else folder, os.W_OK | os.X_OK):
            problems.append(f"{path}: cannot be written: its folder is missing or not writable")
    if history and os.path.exists(history) and not os.access(history, os.R_OK | os.W_OK):
        problems.append(f"{history}: cannot be written: Permission denied")
    return problems


def refuse_if_restart_needed(old: NodeConfig, new: NodeConfig) -> None:
    changed = [key for key in _NEEDS_RESTART if getattr(old, key) != getattr(new, key)]
    for key, was, now in (("http", old.http, new.http), ("iec104", old.iec104, new.iec104)):
        changed += [key] * ((was and was.but_for_files()) != (now and now.but_for_files()))
    changed += [
        f"mesh.{key}"
        for key in ("name", "min_flow_fraction", *old.mesh.settings().agreed())
        if getattr(old.mesh, key) != getattr(new.mesh, key)
    ]
    if changed:
        raise UserError(f"changing {', '.join(changed)} needs a restart")
