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
from tests.support.certificates import Authority
from tests.support.gateways import Gateways, build_root, build_wheels, need
from tests.support.namespaces import namespaces
from tests.support.once import made_once
from tests.support.processes import free_port, run, status, wait_for
from tests.support.shared import ROOT

pytestmark = [pytest.mark.root, pytest.mark.timeout(1500)]
HOSTS = {"quay": "192.0.2.1", "Hill 2": "192.0.2.2"}
BIN = Path(sys.executable).parent


@pytest.fixture
def debian(tmp_path_factory):
    return made_once(tmp_path_factory, "debian", build_root)


@pytest.fixture
def wheels(debian, tmp_path_factory):
    if not (debian / "usr/bin/python{}.{}".format(*sys.version_info)).exists():
        pytest.skip("the wheels would be for another Python than the gateways'")
    wanted = f"{ROOT}[modbus,mqtt,http,grid]"
    return made_once(tmp_path_factory, "wheels", lambda folder: build_wheels(folder, wanted))


class Fleet:
    def __init__(self, lab, gateways):
        self.lab, self.gateways, self.folder = lab, gateways, lab.folder / "hosts"
        self.login = {"ANSIBLE_SSH_EXECUTABLE": gateways.ssh, "ANSIBLE_REMOTE_USER": "root"}
        self.log = ""

    def deploy(self, mesh=None, first=(), **keys):
        lines = [{"id": line, "flow_mw": 50, "limit_mw": 100} for line in "ab"]
        nodes = [
            {"name": name, "address": f"{host}:4700", "lines": lines}
            for name, host in HOSTS.items()
        ]
        nodes[0] |= {"neighbours": ["Hill 2"], "history": {"path": "/var/lib/gridfly/h"}, **keys}
        if "source" in keys:
            del nodes[0]["lines"]
        mesh = {"estimator": "census", "tick": 0.2} | (mesh or {})
        topology = self.lab.write("site.toml", {"mesh": mesh, "node": [*first, *nodes]})
        assert run("deploy", topology, "-o", self.folder).returncode == 0

    def play(self, playbook, *arguments, succeeds=True):
        """The number of changes on each host."""
        environment = {
            "PATH": f"{BIN}:{os.environ['PATH']}", "LC_ALL": "C.UTF-8", "HOME": self.lab.folder,
            "ANSIBLE_SSH_TRANSFER_METHOD": "piped", "ANSIBLE_PIPELINING": "1",
            "ANSIBLE_SSH_USETTY": "0", **self.login,
        }  # fmt: skip
        command = [BIN / "ansible-playbook", "-i", self.folder / "inventory.yml", "-vvv", "--diff"]
        keys = (self.folder / "mesh.key").read_text().split()
        done = subprocess.run(
            [*command, ROOT / "deploy/ansible" / playbook, *arguments],
            env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True,
        )  # fmt: skip
        log = self.log = done.stdout + done.stderr
        assert (done.returncode == 0) == succeeds, log[-6000:]
        assert not any(key in log for key in keys + (self.folder / "mesh.key").read_text().split())
        return [int(count) for count in re.findall(r": ok=\d+ +changed=(\d+)", log)]

    def named(self):
        """What the last run said at its end, by host."""
        end = self.log.rpartition("Name each host that needs attention]")[2]
        return dict(re.findall(r'fatal: \[(.*?)\]: FAILED! => {[^}]*?"msg": "(.*)"', end))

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
    (fleet.folder / "quay").mkdir(parents=True)
    authority = Authority(fleet.folder / "quay")
    http = authority.issue("gateway", days=5) | {"ca_file": "ca.pem"}
    authority.file.rename(fleet.folder / "ca.pem")
    fleet.deploy({"estimator": "tally"}, http=http)
    shutil.copytree(wheels, fleet.folder / "wheels")
    assert all(fleet.play("site.yml"))
    assert fleet.sh("quay", "stat -c '%U %a' /etc/gridfly/gateway.key") == "gridfly 600\n"
    assert (fleet.folder / "quay/gateway.key").read_text().split("\n")[1] not in fleet.log
    assert "gateway.pem expires" in str(fleet.status("quay")["warnings"])
    assert fleet.is_healthy()
    assert "is listening" in fleet.sh("quay", "journalctl -t gridfly")
    pids = fleet.pids()
    assert fleet.play("site.yml") == [0, 0]

    authority.issue("gateway")
    fleet.deploy({"estimator": "tally", "threshold": 0.9}, http=http)
    down = "-i", fleet.lab.write("down.ini", "[gridfly]\ndown\n")
    fleet.play("site.yml", *down, succeeds=False)  # it says so, but does the others
    assert all(fleet.status(name)["alarm"] for name in HOSTS)
    assert not fleet.status("quay")["warnings"]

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


FLOWS = "line,flow_mw,limit_mw\na,50,100\nb,50,100\n"


def test_a_file_that_the_service_cannot_read_is_named_before_anything_changes(fleet, wheels):
    def play(path, succeeds=False):
        fleet.deploy({"estimator": "tally"}, source={"kind": "file", "path": path})
        fleet.play("site.yml", "-e", "gridfly_patience=10", succeeds=succeeds)
        return fleet.named()

    shutil.copytree(wheels, fleet.folder / "wheels")
    fleet.sh(
        "quay",
        f"groupadd scada && cd /srv && printf '{FLOWS}' | tee flows.csv /tmp/flows.csv"
        " && echo nonsense >bad.csv && chgrp scada flows.csv && chmod 640 flows.csv",
    )
    named = play("/srv/flows.csv")
    assert list(named) == ["quay"]
    assert "quay: /srv/flows.csv: cannot be read: Permission denied. It runs as" in named["quay"]
    assert "gridfly.toml" not in fleet.sh("quay", "ls /etc/gridfly")
    assert fleet.status("Hill 2")

    named = play("/srv/bad.csv")
    assert list(named) == ["quay"]  # though its neighbour is not healthy either
    assert named["quay"].startswith("quay has no reading: /srv/bad.csv")

    fleet.sh(
        "quay",
        "cd /etc/systemd/system && mkdir gridfly.service.d"
        " && printf '[Service]\nSupplementaryGroups=scada' >gridfly.service.d/scada.conf"
        " && systemctl daemon-reload && systemctl restart gridfly",
    )
    play("/srv/flows.csv", succeeds=True)
    pids = fleet.pids()

    # Its user may read this one, but not in the sandbox.
    assert "/tmp/flows.csv: cannot be read: No such file" in play("/tmp/flows.csv")["quay"]
    assert fleet.is_healthy() and fleet.pids() == pids
    assert "rehearsal" not in fleet.sh("quay", "ls /opt /run/systemd/system")


def test_a_user_with_sudo_deploys_by_ssh_past_a_dead_gateway(fleet, wheels):
    dead = {"name": "dead", "address": "192.0.2.9:4700", "neighbours": ["quay"]}
    fleet.deploy({"estimator": "tally"}, first=[dead])
    shutil.copytree(wheels, fleet.folder / "wheels")
    fleet.login = {
        "ANSIBLE_SSH_EXECUTABLE": fleet.gateways.admit("ann", "sesame"),
        "ANSIBLE_SSH_ARGS": "",  # or a master connection would outlive the test
    }
    fleet.play("site.yml", "-u", "ann", succeeds=False)
    assert re.search("as root there .*-K.* password", fleet.named()["quay"])

    password = "--become-password-file", fleet.lab.write("password", "sesame")
    fleet.play("site.yml", "-u", "ann", *password, succeeds=False)
    assert list(fleet.named()) == ["dead"]
    assert re.match("dead was left as it was, since SSH .*192.0.2.9", fleet.named()["dead"])
    wait_for(lambda: [fleet.status(name).get("nodes") for name in HOSTS] == [2, 2])

    fleet.sh("Hill 2", "echo 'ann ALL=NOPASSWD: ALL' >/etc/sudoers.d/ann")
    (programs := fleet.lab.folder / "bin").mkdir()
    (programs / "ssh").write_text(
        fleet.login["ANSIBLE_SSH_EXECUTABLE"].read_text().replace(" ssh ", " /usr/bin/ssh ")
    )
    (programs / "ssh").chmod(0o755)
    done = run(
        *("verify", fleet.lab.folder / "site.toml", "--ssh", "--user", "ann", "--looks", 1),
        env=os.environ | {"PATH": f"{programs}:{os.environ['PATH']}"},
    )
    assert re.match("dead: ssh: .*\nquay: sudo: a password is required\n2 finding", done.stdout)
    assert "a at Hill 2, b at Hill 2" in done.stderr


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

    (fleet.folder / "our grid.m").write_text("mpc.version = '2';")
    fleet.play("site.yml", succeeds=False)
    assert re.search("lookout.service could not work on Hill 2: .*grid.m", fleet.named()["Hill 2"])
    assert fleet.sh("Hill 2", "cat '/etc/gridfly/lookout/model/our grid.m'") == TWO_BUSES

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
    assert re.search("quay did not recover, .* It said: .*(isolated|partial)", fleet.log)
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
