"""The Ansible role, the systemd unit and the container file, on a real Debian root."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import release
from tests.support.gateways import Gateways, build_root, build_wheels, need
from tests.support.namespaces import namespaces
from tests.support.processes import free_port, run, status, wait_for
from tests.support.shared import ROOT

pytestmark = [pytest.mark.system, pytest.mark.timeout(1500)]
HOSTS = {"quay": "192.0.2.1", "Hill 2": "192.0.2.2"}
BIN = Path(sys.executable).parent


@pytest.fixture(scope="module")
def debian(tmp_path_factory):
    root = build_root(tmp_path_factory.mktemp("debian") / "root")
    yield root
    shutil.rmtree(root)


@pytest.fixture(scope="module")
def wheels(debian, tmp_path_factory):
    if not (debian / "usr/bin/python{}.{}".format(*sys.version_info)).exists():
        pytest.skip("the wheels would be for another Python than the gateways'")
    return build_wheels(tmp_path_factory.mktemp("wheels"), f"{ROOT}[modbus,mqtt,http,grid]")


class Fleet:
    def __init__(self, lab, gateways):
        self.lab, self.gateways, self.folder = lab, gateways, lab.folder / "hosts"

    def deploy(self, mesh=None, **keys):
        lines = [{"id": line, "flow_mw": 50, "limit_mw": 100} for line in "ab"]
        nodes = [
            {"name": name, "address": f"{host}:4700", "lines": lines}
            for name, host in HOSTS.items()
        ]
        nodes[0] |= {"neighbours": ["Hill 2"], "history": {"path": "/var/lib/gridfly/h"}, **keys}
        mesh = {"estimator": "census", "tick": 0.2} | (mesh or {})
        topology = self.lab.write("site.toml", {"mesh": mesh, "node": nodes})
        assert run("deploy", topology, "-o", self.folder).returncode == 0

    def play(self, playbook, *arguments, succeeds=True):
        """The number of changes on each host."""
        environment = {
            "PATH": f"{BIN}:{os.environ['PATH']}", "LC_ALL": "C.UTF-8", "HOME": self.lab.folder,
            "ANSIBLE_SSH_EXECUTABLE": self.gateways.ssh, "ANSIBLE_SSH_TRANSFER_METHOD": "piped",
            "ANSIBLE_PIPELINING": "1", "ANSIBLE_REMOTE_USER": "root", "ANSIBLE_SSH_USETTY": "0",
        }  # fmt: skip
        command = [BIN / "ansible-playbook", "-i", self.folder / "inventory.yml", "-vvv", "--diff"]
        keys = (self.folder / "mesh.key").read_text().split()
        done = subprocess.run(
            [*command, ROOT / "deploy/ansible" / playbook, *arguments],
            env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True,
        )  # fmt: skip
        log = done.stdout + done.stderr
        assert (done.returncode == 0) == succeeds, log[-6000:]
        assert not any(key in log for key in keys + (self.folder / "mesh.key").read_text().split())
        return [int(count) for count in re.findall(r": ok=\d+ +changed=(\d+)", log)]

    def sh(self, name, command):
        return self.gateways.sh(HOSTS[name], command)

    def status(self, name):
        return status(f"/proc/{self.lab.pid(HOSTS[name])}/root/run/gridfly/{name}.sock") or {}

    def pids(self):
        return [self.sh(name, "systemctl show -P MainPID gridfly") for name in HOSTS]

    def is_healthy(self):
        return all(self.status(name).get("healthy") for name in HOSTS)


@pytest.fixture
def fleet(lab, debian):
    need("systemd-nspawn", "nsenter")
    if not (BIN / "ansible-playbook").exists():
        pytest.skip("needs ansible-core")
    with namespaces(lab, Gateways(lab), "hub") as gateways:
        for host in HOSTS.values():
            gateways.boot(host, debian)
        yield Fleet(lab, gateways)


def test_the_role_brings_gateways_up_and_keeps_them_up(fleet, wheels):
    fleet.deploy({"estimator": "tally"}, http={})
    shutil.copytree(wheels, fleet.folder / "wheels")
    (fleet.folder / "quay").mkdir()
    (fleet.folder / "quay/broker.password").write_text("secret")
    assert all(fleet.play("site.yml"))
    assert fleet.sh("quay", "stat -c '%U %a' /etc/gridfly/broker.password") == "gridfly 600\n"
    assert fleet.is_healthy()
    assert "is listening" in fleet.sh("quay", "journalctl -t gridfly")
    pids = fleet.pids()
    assert fleet.play("site.yml") == [0, 0]

    fleet.deploy({"estimator": "tally", "threshold": 0.9}, http={})
    down = "-i", fleet.lab.write("down.ini", "[gridfly]\ndown\n")
    fleet.play("site.yml", *down, succeeds=False)  # it says so, but does the others
    assert all(fleet.status(name)["alarm"] for name in HOSTS)

    assert run("keygen", fleet.folder / "new.key").returncode == 0
    new_id = run("keys", "list", fleet.folder / "new.key").stdout.split()[0]
    fleet.play("rotate-key.yml", *down, succeeds=False)
    assert all(fleet.status(name)["keys"][0] != new_id for name in HOSTS)
    fleet.play("rotate-key.yml")
    for name in HOSTS:
        found = fleet.status(name)
        assert (found["keys"], found["counters"]["drops"]["unauthentic"]) == ([new_id], 0)
    assert fleet.pids() == pids

    fleet.sh("quay", f"kill -STOP {pids[0]}")
    wait_for(lambda: "Watchdog timeout" in fleet.sh("quay", "journalctl -u gridfly"), 120)
    wait_for(lambda: fleet.pids()[0] not in (pids[0], "0\n") and fleet.is_healthy(), 120)
    assert fleet.status("quay")["alarm"]


TWO_BUSES = """mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110; 2 1 60 0 0 0 1 1 0 110];
mpc.gen = [1 60 0 0 0 1 100 1 200];
mpc.branch = [1 2 0 0.1 0 100 0 0 0 0 1; 1 2 0 0.1 0 100 0 0 0 0 1];
"""


def test_the_role_runs_a_lookout_and_retires_it(fleet, wheels):
    fleet.deploy({"estimator": "tally"})
    shutil.copytree(wheels, fleet.folder / "wheels")
    (fleet.folder / "our grid.m").write_text(TWO_BUSES)
    (fleet.folder / "host_vars").mkdir()
    settings = fleet.folder / "host_vars/Hill 2.yml"
    settings.write_text("gridfly_lookout_case: our grid.m\ngridfly_lookout_options: --every 1\n")
    fleet.play("site.yml")
    heard = wait_for(lambda: fleet.status("quay")["lookouts"])
    assert (heard[0]["node"], heard[0]["state"]) == ("Hill 2", "unsure")  # nobody shares flows
    assert "2 lines every 1 s" in fleet.sh("Hill 2", "journalctl -t gridfly-lookout")
    assert fleet.play("site.yml") == [0, 0]

    settings.unlink()
    fleet.play("site.yml")
    wait_for(lambda: fleet.status("quay")["lookouts"][0]["state"] == "lost")
    assert "lookout" not in fleet.sh("Hill 2", "ls /etc/gridfly /etc/systemd/system")
    assert fleet.is_healthy()


def test_a_mesh_of_the_release_is_upgraded_and_a_bad_change_stops_at_one_host(
    fleet, wheels, tmp_path
):
    source = release.unpack(tmp_path / "source")
    old_wheels = build_wheels(tmp_path / "wheels", source)
    fleet.deploy()
    for name, host in HOSTS.items():  # as that release's manual says
        root = fleet.gateways.roots[host]
        shutil.copytree(old_wheels, root / "root/wheels")
        shutil.copy(source / "deploy/systemd/gridfly.service", root / "etc/systemd/system")
        (root / "etc/gridfly").mkdir()
        shutil.copy(fleet.folder / f"{name}.toml", root / "etc/gridfly/gridfly.toml")
        shutil.copy(fleet.folder / "mesh.key", root / "etc/gridfly")
        fleet.sh(
            name,
            "python3 -m venv /opt/gridfly"
            " && /opt/gridfly/bin/pip install -q --no-index -f /root/wheels gridfly"
            " && useradd --system --no-create-home gridfly && chown gridfly /etc/gridfly/mesh.key"
            " && systemctl enable --now gridfly",
        )
    wait_for(fleet.is_healthy)
    assert "reading_age_s" not in fleet.status("quay")
    history = fleet.sh("quay", "head -1 /var/lib/gridfly/h")

    shutil.copytree(wheels, fleet.folder / "wheels")
    fleet.play("site.yml")
    assert all(fleet.status(name)["reading_age_s"] for name in HOSTS)
    assert fleet.sh("quay", "head -1 /var/lib/gridfly/h") == history != ""

    pids = fleet.pids()
    fleet.deploy({"name": "other"})  # which cuts the first host off from the second
    fleet.play("site.yml", "-e", "gridfly_patience=4", succeeds=False)
    wait_for(fleet.is_healthy)
    assert {fleet.status(name)["mesh"] for name in HOSTS} == {"gridfly"}
    assert fleet.pids()[1] == pids[1]
    fleet.play("site.yml", "-e", "gridfly_wait=false")
    assert {fleet.status(name)["mesh"] for name in HOSTS} == {"other"}


def test_the_container_builds_and_its_command_runs_a_node(lab, debian, wheels):
    need("buildah")
    storage = [
        "--root",
        lab.folder / "images",
        "--runroot",
        lab.folder / "run",
        "--storage-driver=vfs",
    ]

    def buildah(*arguments):
        done = subprocess.run(["buildah", *storage, *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    # The Debian root stands in for the base image, and a folder of wheels for the index.
    base = buildah("from", "scratch")
    buildah("copy", base, debian, "/")
    shutil.copytree(wheels, lab.folder / "wheels", ignore=shutil.ignore_patterns("gridfly-*"))
    buildah("copy", base, build_wheels(lab.folder / "wheels", "hatchling"), "/wheels")
    buildah(
        "config",
        "--env",
        "PIP_NO_INDEX=1",
        "--env",
        "PIP_FIND_LINKS=/wheels",
        "--env",
        "PATH=/usr/sbin:/usr/bin",
        base,
    )
    buildah("commit", "--rm", base, "stand-in")
    options = ["--pull-never", "--isolation", "chroot", "--build-arg", "BASE=stand-in"]
    buildah("bud", *options, "-f", ROOT / "deploy/Dockerfile", "-t", "gridfly", ROOT)

    image = json.loads(buildah("inspect", "gridfly"))["OCIv1"]["config"]
    container = buildah("from", "--pull-never", "gridfly")
    root = Path(buildah("mount", container))
    socket = "/run/gridfly/a.sock"
    config = lab.config("a", free_port(), mesh={"expected_nodes": 1}, status_socket=socket)
    buildah("copy", container, config, "/etc/gridfly/gridfly.toml")
    buildah("copy", "--chown", image["User"], container, lab.folder / "mesh.key", "/etc/gridfly/")
    command = [*image["Entrypoint"], *image["Cmd"]]
    lab.spawn(
        ["buildah", *storage, "run", "--isolation", "chroot", container, "--", *command],
        "container",
    )
    (lab.folder / "a.sock").symlink_to(root / socket[1:])
    assert lab.agree("a")["healthy"]
    assert (root / socket[1:]).stat().st_uid == 10001
