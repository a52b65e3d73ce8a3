"""Two hosts with several addresses, names and interfaces that come and go."""

import pytest

from tests.support.namespaces import Namespaces, namespaces
from tests.support.processes import wait_for

pytestmark = pytest.mark.root
# Lets in only replies, as a stateful firewall does, and IPv6's search for neighbours.
REPLIES_ONLY = """
table inet wall {
  chain input {
    type filter hook input priority 0
    meta l4proto udp ct state != established drop
  }
}
"""


class Pair(Namespaces):
    def wire(self):
        self.run("a", f"ip link add eth0 type veth peer name eth0 netns {self.namespace('b')}")
        for name, hosts in (("a", [1]), ("b", [2, 3])):
            for i in hosts:
                self.run(name, f"ip address add 192.0.2.{i}/24 dev eth0")
                for prefix in ("2001:db8", "fe80"):
                    self.run(name, f"ip address add {prefix}::{i}/64 dev eth0 nodad")
            self.run(name, "ip link set eth0 up")

    def start(self, lab, name, neighbours=(), listen="*:4700", hosts=""):
        lab.config(name, 0, neighbours, {"estimator": self.estimator}, listen=listen)
        # `ip netns exec` gives each command mounts of its own.
        mounting = f'mount --bind {lab.write(f"{name}.hosts", hosts)} /etc/hosts && exec "$@"'
        lab.node(name, prefix=[*self.inside(name), "sh", "-c", mounting, "sh"])


@pytest.fixture(params=["census", "tally"])
def pair(lab, request):
    with namespaces(lab, Pair(), "a") as made:
        made.estimator = request.param
        made.add("b")
        made.wire()
        yield made


def both_count_two(lab):
    lab.agree("ab", lambda status: status["healthy"] and status["nodes"] == 2)


def peers(lab, name):
    return [(each["address"], each["answering"]) for each in lab.status(name)["neighbours"]]


@pytest.mark.parametrize(
    ("listen", "asked"),
    [("*", "192.0.2.3"), ("0.0.0.0", "192.0.2.3"), ("*", "[2001:db8::2]"), ("*", "[2001:db8::3]")],
)
def test_replies_come_from_the_address_that_was_asked(lab, pair, listen, asked):
    pair.run("a", "nft -f -", REPLIES_ONLY)
    pair.start(lab, "b", listen=f"{listen}:4700")
    pair.start(lab, "a", [f"{asked}:4700"])
    both_count_two(lab)
    assert peers(lab, "a") == [(f"{asked}:4700", True)]


def test_a_name_whose_first_address_is_dead(lab, pair):
    pair.start(lab, "b", listen="192.0.2.3:4700")
    pair.start(lab, "a", ["b.test:4700"], hosts="192.0.2.2 b.test\n192.0.2.3 b.test\n")
    both_count_two(lab)
    wait_for(lambda: peers(lab, "a") == [("192.0.2.3:4700", True)])


@pytest.mark.parametrize("known_to_b", [[], ["192.0.2.1:4700"]])
def test_a_name_of_both_families_is_one_neighbour_and_outlives_one_family(lab, pair, known_to_b):
    def heard_only_outside(dead):
        shown = [address for address, answering in peers(lab, "a") if answering]
        return len(shown) == 1 and not shown[0].startswith(dead)

    pair.start(lab, "b", known_to_b)
    pair.start(lab, "a", ["b.test:4700"], hosts="192.0.2.3 b.test\n2001:db8::3 b.test\n")
    both_count_two(lab)
    wait_for(lambda: [len(peers(lab, name)) for name in "ab"] == [1, 1])
    pair.run("b", "ip address del 2001:db8::3/64 dev eth0")
    wait_for(lambda: heard_only_outside("[2001:db8::3]"))
    pair.run("b", "ip address del 2001:db8::2/64 dev eth0")
    wait_for(lambda: heard_only_outside("["))
    if not known_to_b:  # or else b may go on calling from its other address
        wait_for(lambda: ("192.0.2.3:4700", True) in peers(lab, "a"))
    both_count_two(lab)


def test_a_peer_that_we_reach_at_two_addresses_is_in_every_result(lab, pair):
    pair.start(lab, "b")
    pair.start(lab, "a", ["192.0.2.2:4700", "192.0.2.3:4700"])
    both_count_two(lab)
    until = lab.status("a")["counters"]["ticks"] + 60
    while (status := lab.status("a"))["counters"]["ticks"] < until:
        assert status["nodes"] == 2
    assert [len(each["also_at"]) for each in status["neighbours"]] == [1]


@pytest.mark.parametrize("listen", ["*:4700", "[fe80::2%eth0]:4700"])
def test_a_link_local_neighbour_is_followed_to_an_interface_that_is_made_again(lab, pair, listen):
    pair.start(lab, "b", listen=listen)
    pair.start(lab, "a", ["[fe80::2%eth0]:4700"])
    both_count_two(lab)
    pair.run("a", "ip link delete eth0")
    wait_for(lambda: all(lab.status(name)["state"] == "isolated" for name in "ab"))
    pair.wire()
    both_count_two(lab)
