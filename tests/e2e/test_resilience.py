import os
import random
import signal
import socket

import psutil
import pytest

from launcher.central import read_contributions
from launcher.fleet.topology import load_topology
from protocol.metric import r_cf
from tests.support.processes import agreed, free_port, near, run, wait_for


def ring(lab, size):
    nodes = [
        {
            "name": f"n{i}",
            "neighbours": [f"n{(i + 1) % size}", f"n{(i + 2) % size}"],
            "lines": [{"id": x, "flow_mw": 50, "limit_mw": 100 if i % 3 else 400} for x in "ab"],
        }
        for i in range(size)
    ]
    # At a shorter tick, a busy machine cannot give twelve daemons their turns.
    mesh = {"tick": 0.25, "round": 600, "threshold": 0.5}
    return load_topology(lab.write("ring.toml", {"mesh": mesh, "node": nodes}))


@pytest.mark.slow
def test_a_third_is_killed_and_restarted_and_the_key_rotated_without_a_false_alarm(lab):
    topology = ring(lab, 12)
    names, load = topology.names, read_contributions(topology)
    victims, survivors = names[::3], [name for i, name in enumerate(names) if i % 3]
    whole, rest = r_cf(load), r_cf(each for i, each in enumerate(load) if i % 3)
    assert whole > 1.9 * rest > 1.9 * 0.5
    lab.up("ring.toml")
    lab.agree(names, lambda s: near(whole)(s) and s["nodes"] > 9)

    for name in victims:
        os.kill(lab.pid(name), signal.SIGKILL)
    assert lab.agree(survivors, near(rest))["partial"]
    for name in victims:
        lab.node(name)
    before = lab.agree(names, lambda s: near(whole)(s) and not s["partial"])

    old, new = before["keys"][0], run("keygen", lab.folder / "new.key").stdout.split()[2]
    for step, argument, expected in [
        ("add", lab.folder / "new.key", [old, new]),
        ("use", new, [new, old]),
        ("remove", old, [new]),
    ]:
        assert run("keys", step, lab.folder / "mesh.key", argument).returncode == 0
        for name in names:
            os.kill(lab.pid(name), signal.SIGHUP)
            wait_for(lambda: lab.status(name)["keys"] == expected)  # noqa: B023
            assert agreed(lab.folder, names)["r_cf"] == before["r_cf"]
    assert (lab.folder / "mesh.key").stat().st_mode & 0o777 == 0o600
    assert not any(lab.status(name)["counters"]["drops"]["unauthentic"] for name in names)
    logs = [*lab.folder.glob("*.log"), *lab.folder.glob("*.out")]
    assert not any("ALARM" in log.read_text() for log in logs)


def has_ipv6_loopback():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind(("::1", 0))
    except OSError:
        return False
    return True


@pytest.mark.parametrize(("listen", "host"), [("127.0.0.1", "localhost"), ("[::1]", "[::1]")])
def test_a_newcomer_joins_with_only_its_own_config(lab, listen, host):
    if "::" in listen and not has_ipv6_loopback():
        pytest.skip("no IPv6 loopback")
    port = free_port()
    lab.config("a", 0, listen=f"{listen}:{port}")
    # Its empty label fails in the encoder, so no name server is asked.
    lab.config("b", 0, [f"{host}:{port}", "no..such:47"], listen=f"{listen}:{free_port()}")
    lab.node("a")
    lab.node("b")
    assert [each["configured"] for each in lab.agree("ab")["neighbours"]] == [False]
    assert "cannot resolve neighbour no..such:47" in lab.output("b")


@pytest.mark.slow
def test_a_stopped_process_comes_back_in_step(lab):
    port = free_port()
    lab.config("a", port)
    lab.config("b", free_port(), [port])
    lab.node("a")
    sleeper = lab.node("b")
    lab.agree("ab")
    sleeper.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: lab.status("a")["state"] == "isolated" and lab.status("a")["age_s"] > 4)
    finally:
        sleeper.send_signal(signal.SIGCONT)
    assert lab.agree("ab", lambda s: s["age_s"] < 3)["nodes"] == 2


def record_traffic(lab, relay, ports):
    """Carries a's and b's datagrams until they agree, and keeps those for a."""
    recorded = []
    while len(recorded) < 100 or not agreed(lab.folder, "ab"):
        for _ in range(20):
            data, (_, port) = relay.recvfrom(2000)
            relay.sendto(data, ("127.0.0.1", ports["b" if port == ports["a"] else "a"]))
            recorded += [data] * (port == ports["b"])
    return recorded


@pytest.mark.slow
def test_100000_junk_truncated_and_replayed_datagrams_change_nothing(lab):
    ports, dice = {"a": free_port(), "b": free_port()}, random.Random(1)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind(("127.0.0.1", 0))
        sender.settimeout(30)
        lab.config("a", ports["a"], mesh={"ttl": 200})
        lab.config("b", ports["b"], [sender.getsockname()[1]], mesh={"ttl": 200})
        target, peer = psutil.Process(lab.node("a").pid), lab.node("b")
        recorded = record_traffic(lab, sender, ports)
        lab.config("b", ports["b"], [ports["a"]], mesh={"ttl": 200})
        peer.send_signal(signal.SIGHUP)
        before = lab.agree("ab", lambda s: s["neighbours"][-1]["last_answer_s"] is not None)

        def flood(count):
            for _ in range(count // 100):
                expected = lab.status("a")["counters"]["received_datagrams"] + 90
                for _ in range(100):
                    real = dice.choice(recorded)
                    junk = b"\x01" * dice.randrange(2) + dice.randbytes(dice.randrange(1400))
                    data = dice.choice([real, real[: dice.randrange(len(real))], junk])
                    sender.sendto(data, ("127.0.0.1", ports["a"]))
                while (status := lab.status("a"))["counters"]["received_datagrams"] < expected:
                    pass
                assert status["r_cf"] == before["r_cf"]

        flood(10_000)
        memory = target.memory_info().rss
        flood(90_000)
    after = lab.agree("ab")
    assert after["r_cf"] == before["r_cf"]
    assert sum(after["counters"]["drops"].values()) > 95_000
    assert target.memory_info().rss - memory < 1 << 20
    assert lab.output("a").count("dropped") < 20
