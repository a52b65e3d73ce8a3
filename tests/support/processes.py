"""Real gridfly processes, driven as a user would drive them."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import psutil
import tomli_w

from tests.support.ports import free_port as free_port
from tests.support.shared import ROOT

GRIDFLY = [sys.executable, "-m", "launcher"]
RECORD_STDIN = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"


def run(*arguments, timeout=900, **options):
    command = [*GRIDFLY, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def wait_for(condition, seconds=60):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not true after {seconds} s"
        time.sleep(0.03)
    return value


def connect(path):
    client = socket.socket(socket.AF_UNIX)
    client.settimeout(10)
    try:
        client.connect(str(path))
    except OSError:
        client.close()
        raise
    return client


def request(path, line):
    with connect(path) as client, client.makefile("rb") as reader:
        client.sendall(line + b"\n")
        return json.loads(reader.readline())


def status(path):
    try:
        return request(path, b"status")
    except (OSError, ValueError):
        return None


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def agreed(folder, names, check=lambda status: True):
    """The first node's status, once all have settled on one value that passes the check."""
    found = []
    for name in names:
        found.append(status(folder / f"{name}.sock"))
        each = found[-1]
        if not each or each["state"] != "settled" or each["r_cf"] != found[0]["r_cf"]:
            return None
        if not check(each):
            return None
    return found[0]


def near(exact):
    """Within five standard errors, which an honest estimate misses once in a million."""
    return lambda status: abs(status["r_cf"] - exact) <= 5 * status["r_cf_stderr"] + 1e-6


def alarm_events(lab):
    """What an on_alarm of RECORD_STDIN has written to the file `calls`."""
    calls = lab.folder / "calls"
    lines = calls.read_text().splitlines() if calls.exists() else []
    return [json.loads(line)["event"] for line in lines]


class Lab:
    """A folder for one test, and every process that the test starts."""

    def __init__(self, folder):
        self.folder = folder
        self._processes = []

    def spawn(self, command, log, **environment):
        with (self.folder / f"{log}.out").open("a") as output:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
            )
        self._processes.append(process)
        return process

    def gridfly(self, *arguments, log=None):
        return self.spawn([*GRIDFLY, *arguments], log or arguments[0])

    def output(self, log):
        return (self.folder / f"{log}.out").read_text()

    def write(self, name, data):
        (self.folder / name).write_text(data if isinstance(data, str) else tomli_w.dumps(data))
        return self.folder / name

    def up(self, topology, *arguments):
        launcher = self.gridfly("up", topology, "--dir", self.folder, *arguments)
        wait_for(lambda: "nodes are up" in self.output("up") or launcher.poll() is not None)
        assert launcher.poll() is None, self.output("up")
        return launcher

    def config(self, name, port, neighbours=(), mesh=None, **keys):
        """Writes NAME.toml for a daemon that is started by hand."""
        if not (self.folder / "mesh.key").exists():
            assert run("keygen", self.folder / "mesh.key").returncode == 0
        lines = [{"id": line, "flow_mw": 50, "limit_mw": 100} for line in "ab"]
        config = {
            "name": name,
            "listen": f"127.0.0.1:{port}",
            "neighbours": [n if isinstance(n, str) else f"127.0.0.1:{n}" for n in neighbours],
            "key_file": "mesh.key",
            "status_socket": f"{name}.sock",
            **({} if "source" in keys else {"lines": lines}),
            **keys,
            "mesh": {"expected_nodes": 2, "tick": 0.05, "settle": 9, "ttl": 60} | (mesh or {}),
        }
        return self.write(f"{name}.toml", config)

    def node(self, name, prefix=(), command=GRIDFLY, **environment):
        process = self.spawn([*prefix, *command, "node", f"{name}.toml"], name, **environment)
        wait_for(lambda: self.status(name) or process.poll() is not None)
        assert process.poll() is None, self.output(name)
        return process

    def status(self, name):
        return status(self.folder / f"{name}.sock")

    def agree(self, names, check=lambda status: True, seconds=60):
        return wait_for(lambda: agreed(self.folder, names, check), seconds)

    def pid(self, name):
        return int((self.folder / f"{name}.pid").read_text())

    def close(self):
        for process in self._processes:
            if process.poll() is None:
                process.terminate()
        for process in self._processes:
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # the group that we made for it
                process.wait()
