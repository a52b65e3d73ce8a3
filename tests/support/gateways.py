"""Debian gateways under real systemd, each a container on a network that the test made."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support.namespaces import Namespaces
from tests.support.processes import wait_for

# Stands in for ssh. Its last two arguments are the host and the command.
SSH = """#!/bin/sh
for argument; do host=$command; command=$argument; done
[ -e "{folder}/$host.pid" ] || exit 255
exec nsenter --all --target "$(cat "{folder}/$host.pid")" env -i HOME=/root \\
  PATH=/usr/sbin:/usr/bin:/sbin:/bin sh -c "$command"
"""


def need(*programs):
    if os.geteuid() or not all(map(shutil.which, programs)):
        pytest.skip(f"needs root, and {', '.join(programs)}")


def build_root(folder):
    """From the machine's own apt sources."""
    need("mmdebstrap")
    release = dict(line.split("=", 1) for line in Path("/etc/os-release").read_text().splitlines())
    listed = [Path("/etc/apt/sources.list.d/debian.sources"), Path("/etc/apt/sources.list")]
    packages = "systemd,dbus,python3,python3-venv,openssh-server,sudo"
    options = ["--quiet", "--variant=minbase", f"--include={packages}"]
    sources = next(each for each in listed if each.exists())
    subprocess.run(
        ["mmdebstrap", *options, release["VERSION_CODENAME"], folder, sources], check=True
    )
    return folder


def build_wheels(folder, *requirements):
    command = [sys.executable, "-m", "pip", "wheel", "-q", "-w", folder, *requirements]
    subprocess.run(command, check=True)
    return folder


class Gateways(Namespaces):
    def __init__(self, lab):
        super().__init__()
        self.lab = lab
        self.roots = {}
        self.ssh = lab.write("ssh", SSH.format(folder=lab.folder))
        self.ssh.chmod(0o755)

    def boot(self, host, template):
        """`host` is its address, on a bridge that leads nowhere else."""
        if not self.roots:
            self.run("hub", "ip link add br0 up type bridge")
        self.add(host)
        peer = f"peer name eth0 netns {self.namespace(host)}"
        self.run("hub", f"ip link add v{len(self.roots)} up master br0 type veth {peer}")
        self.run(host, f"ip address add {host}/24 dev eth0")
        for device in ("lo", "eth0"):
            self.run(host, f"ip link set {device} up")
        root = self.roots[host] = self.lab.folder / host
        root.mkdir()
        for each in template.iterdir():  # nothing writes to /usr, so links will do there
            subprocess.run(["cp", "-al" if each.name == "usr" else "-a", each, root], check=True)
        options = ["-b", "--register=no", "--keep-unit", "--link-journal=no", "--console=pipe"]
        network = f"--network-namespace-path=/run/netns/{self.namespace(host)}"
        machine = self.lab.spawn(["systemd-nspawn", *options, network, "-D", root], host)

        def init():
            assert machine.poll() is None, self.lab.output(host)
            return [
                each for each in psutil.Process(machine.pid).children() if each.name() == "systemd"
            ]

        self.lab.write(f"{host}.pid", str(wait_for(init)[0].pid))
        wait_for(
            lambda: (
                self.sh(host, "systemctl is-system-running", check=False).strip()
                in ("running", "degraded")
            )
        )

    def admit(self, user, password):
        """Makes a user who may sudo on each gateway. Returns a real ssh that logs in by key."""
        need("ssh", "ssh-keygen")
        key = self.lab.folder / "id"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        for host in self.roots:
            self.sh(
                host,
                f"useradd -m -G sudo {user} && echo {user}:{password} | chpasswd"
                f" && mkdir ~{user}/.ssh && echo '{key.with_suffix('.pub').read_text()}'"
                f" >~{user}/.ssh/authorized_keys && echo 'Defaults umask=077, !fqdn' >>/etc/sudoers"
                ' && echo "127.0.1.1 $(cat /proc/sys/kernel/hostname)" >>/etc/hosts',
            )
        self.run("hub", "ip address add 192.0.2.254/24 dev br0")
        self.run("hub", "ip link set lo up")  # by which a dead host is refused, and not waited for
        options = f"-F none -i {key} -o UserKnownHostsFile=/dev/null -o StrictHostKeyChecking=no"
        inside = " ".join(self.inside("hub"))
        ssh = self.lab.write("real-ssh", f'#!/bin/sh\nexec {inside} ssh {options} "$@"\n')
        ssh.chmod(0o755)
        return ssh

    def sh(self, host, command, check=True):
        done = subprocess.run(
            [self.ssh, host, command], capture_output=True, text=True, timeout=300
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout
