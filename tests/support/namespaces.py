"""Hosts made of network namespaces, for one test."""

import contextlib
import os
import shutil
import subprocess

import pytest


class Namespaces:
    def __init__(self):
        self.made = []

    def namespace(self, name):
        return f"gf{os.getpid()}-{name}"

    def inside(self, name):
        return ["ip", "netns", "exec", self.namespace(name)]

    def run(self, name, command, stdin=None):
        arguments = [*self.inside(name), *command.split()]
        return subprocess.run(arguments, input=stdin, text=True, check=True, capture_output=True)

    def add(self, name):
        subprocess.run(
            ["ip", "netns", "add", self.namespace(name)], check=True, capture_output=True
        )
        self.made.append(name)


@contextlib.contextmanager
def namespaces(lab, made, first):
    if not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs iproute2 and nftables")
    try:
        made.add(first)
    except subprocess.CalledProcessError:
        pytest.skip("needs the privilege to make network namespaces")
    try:
        yield made
    finally:
        lab.close()
        for name in made.made:
            subprocess.run(["ip", "netns", "delete", made.namespace(name)], check=True)
