"""Daemons on separate hosts, made of network namespaces on a bridge, behind nftables."""

import json
import subprocess

import pytest

from tests.support.namespaces import Namespaces, namespaces
from tests.support.processes import near, wait_for
from tests.support.shared import FEEDERS_R_N

pytestmark = pytest.mark.root
NAMES = [f"n{i}" for i in range(6)]
COUNT_FRAGMENTS = """
table netdev tally {
  counter datagrams {}
  counter fragments {}
  chain arriving {
    type filter hook ingress device eth0 priority -500
    meta l4proto udp meta length > 1000 counter name datagrams
    ip frag-off & 0x3fff != 0 counter name fragments
    exthdr frag exists counter name fragments
  }
}
table inet faults {
  chain input { type filter hook input priority 0; }
}
"""


class Hosts(Namespaces):
    def build(self):
        self.run("hub", "ip link add br0 up type bridge")
        for i, name in enumerate(NAMES):
            self.add(name)
            peer = f"peer name eth0 mtu 1280 netns {self.namespace(name)}"
            self.run("hub", f"ip link add v{i} mtu 1280 up master br0 type veth {peer}")
            self.run(name, f"ip address add 192.0.2.{i + 1}/24 dev eth0")
            self.run(name, f"ip address add 2001:db8::{i + 1}/64 dev eth0 nodad")
            self.run(name, "ip link set eth0 up")
            self.run(name, "nft -f -", COUNT_FRAGMENTS)

    def drop(self, name, *matches):
        self.run(name, "nft flush chain inet faults input")
        for match in matches:
            self.run(name, f"nft add rule inet faults input meta l4proto udp {match} drop")

    def counter(self, name, counter):
        listing = json.loads(self.run(name, f"nft -j list counter netdev tally {counter}").stdout)
        return listing["nftables"][1]["counter"]["packets"]


@pytest.fixture(params=["sums", "tally"])
def hosts(lab, request):
    with namespaces(lab, Hosts(), "hub") as made:
        made.estimator = request.param
        made.build()
        for i, name in enumerate(NAMES):
            following = (i + 1) % len(NAMES) + 1
            host = f"[2001:db8::{following}]" if i % 2 else f"192.0.2.{following}"
            mesh = {"expected_nodes": 6, "settle": 18, "ttl": 90, "round": 10}
            mesh["estimator"] = request.param
            lab.config(name, 0, [f"{host}:4700"], mesh, listen="*:4700")
            lab.node(name, prefix=made.inside(name))
        yield made


def whole(status):
    return near(FEEDERS_R_N)(status) and not status["partial"]


def test_a_partition_shows_partial_on_both_sides_and_heals(lab, hosts):
    lab.agree(NAMES, whole)
    for i, name in enumerate(NAMES):
        first, last = (4, 6) if i < 3 else (1, 3)
        v4, v6 = f"192.0.2.{first}-192.0.2.{last}", f"2001:db8::{first}-2001:db8::{last}"
        hosts.drop(name, f"ip saddr {v4}", f"ip6 saddr {v6}")
    for side in (NAMES[:3], NAMES[3:]):
        lab.agree(side, lambda s: s["partial"] and s["nodes"] == 3)
    for name in NAMES:
        hosts.drop(name)
    lab.agree(NAMES, whole)


def test_30_percent_loss_still_settles_and_nothing_is_fragmented(lab, hosts):
    for name in NAMES:
        hosts.drop(name, "numgen random mod 100 < 30")
    lossy_from = lab.status("n0")["round"] + 1
    lab.agree(NAMES, lambda s: whole(s) and s["result_round"] >= lossy_from)
    counters = [lab.status(name)["counters"] for name in NAMES]
    received = sum(each["received_datagrams"] for each in counters)
    assert received < 0.85 * sum(each["sent_datagrams"] for each in counters)
    # Only the sums fill their datagrams.
    assert all(hosts.counter(name, "datagrams") for name in NAMES) == (hosts.estimator == "sums")
    assert all(hosts.counter(name, "fragments") == 0 for name in NAMES)

    # The counter does count: one oversized datagram of each family makes two fragments.
    for address in ("192.0.2.2", "2001:db8::2"):
        command = [*hosts.inside("n0"), "bash", "-c", f"printf %1400s > /dev/udp/{address}/4700"]
        subprocess.run(command, check=True)
    wait_for(lambda: hosts.counter("n1", "fragments") == 4)


def test_a_socket_that_is_destroyed_is_bound_again(lab, hosts):
    lab.agree(NAMES, whole)
    if "4700" not in hosts.run("n0", "ss -K -uan sport = :4700").stdout:
        pytest.skip("this kernel cannot destroy sockets")
    wait_for(lambda: "listening on *:4700 again" in lab.output("n0"))
    next_round = lab.status("n0")["round"] + 1
    lab.agree(NAMES, lambda s: whole(s) and s["result_round"] >= next_round)
