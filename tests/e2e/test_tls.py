"""Real daemons under TLS, with Prometheus and c104 at the other end."""

import json
import shutil
import signal
import socket
import ssl
import time
import urllib.request
from contextlib import suppress

import pytest

from tests.support.certificates import Authority
from tests.support.equipment import is_listening
from tests.support.peers import STATION, Peer
from tests.support.processes import free_port, run, wait_for

ALONE = {"estimator": "tally", "tick": 0.2, "expected_nodes": 1}
TOTAL_MW, HEALTHY = 2, 5
TRUSTING = {"ca_file": "ca.pem"}
EXPIRY = "gridfly_certificate_expiry_time_seconds"
DAY = 86400


def get(url, context=None):
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    with urllib.request.build_opener(*handlers).open(url, timeout=10) as answer:
        return answer.read().decode()


def serve_http(lab, keys):
    address = f"127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    lab.config("a", free_port(), mesh=ALONE, http={"listen": address, **keys})
    daemon = lab.node("a")
    wait_for(lambda: "is listening" in lab.output("a"))
    return daemon, address


def test_a_certificate_near_its_end_is_told_of_and_a_reload_replaces_it(lab):
    ours = Authority(lab.folder)
    daemon, address = serve_http(lab, ours.issue("server", days=5))

    def days_left():
        lines = get(f"https://{address}/metrics", ours.client()).splitlines()
        (line,) = [each for each in lines if each.startswith(EXPIRY)]
        return round((float(line.split()[-1]) - time.time()) / DAY)

    def shown():
        return ssl.get_server_certificate(("127.0.0.1", int(address.split(":")[1])), timeout=10)

    assert days_left() == 5
    assert "server.pem expires" in " ".join(run("check", lab.folder / "a.toml").stderr.split())
    wait_for(lambda: "http.cert_file: a certificate in" in lab.output("a"))
    before = shown()
    (lab.folder / "server.key").write_text("half copied")
    daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: "holds no private key" in str(lab.status("a")["warnings"]))
    assert shown() == before

    ours.issue("server", days=90)
    daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: not lab.status("a")["warnings"])
    assert days_left() == 90 and shown() == (lab.folder / "server.pem").read_text()
    daemon.terminate()
    assert daemon.wait(10) == 0 and "Traceback" not in lab.output("a")


@pytest.mark.slow
def test_verify_asks_over_tls(lab):
    ours = Authority(lab.folder)
    keys, _ = ours.issue("server") | TRUSTING, ours.issue("desk")
    _, address = serve_http(lab, keys)
    lines = [{"id": line, "flow_mw": 50, "limit_mw": 100} for line in "ab"]
    node = {"name": "a", "address": "127.0.0.1:1", "lines": lines}
    site = lab.write("site.toml", {"node": [node | {"http": {"listen": address, **keys}}]})
    verify = "verify", site, "--looks", 1, "--ca-file", ours.file
    assert "see --ca-file and --cert-file" in run(*verify).stdout
    desk = "--cert-file", lab.folder / "desk.pem", "--cert-key-file", lab.folder / "desk.key"
    assert run(*verify, *desk).returncode == 0


@pytest.mark.peer
def test_prometheus_scrapes_with_a_client_certificate_and_not_without(lab):
    program = shutil.which("prometheus") or pytest.skip("prometheus is not installed")
    ours = Authority(lab.folder)
    _, address = serve_http(lab, ours.issue("server") | TRUSTING)
    ours.issue("scraper")
    shows = {"cert_file": "scraper.pem", "key_file": "scraper.key"}
    common = {
        "scheme": "https",
        "scrape_interval": "2s",
        "static_configs": [{"targets": [address]}],
    }
    jobs = [
        common | {"job_name": name, "tls_config": TRUSTING | keys}
        for name, keys in (("known", shows), ("stranger", {}))
    ]
    config, port = (
        lab.write("p.yml", json.dumps({"scrape_configs": jobs})),
        free_port(socket.SOCK_STREAM),
    )
    lab.spawn([program, f"--config.file={config}", f"--web.listen-address=127.0.0.1:{port}"], "p")
    wait_for(lambda: "Server is ready" in lab.output("p"))

    def query(metric):
        found = json.loads(get(f"http://127.0.0.1:{port}/api/v1/query?query={metric}"))
        return {each["metric"]["job"]: each["value"][1] for each in found["data"]["result"]}

    wait_for(lambda: query("up") == {"known": "1", "stranger": "0"})
    wait_for(lambda: query("gridfly_healthy") == {"known": "1"})
    assert "ca_file demands a client certificate" in lab.output("a")


@pytest.mark.peer
def test_the_outstation_serves_a_master_with_a_good_certificate_and_no_other(lab):
    ours, other = Authority(lab.folder), Authority(lab.folder, "other")
    ours.issue("good"), ours.issue("expired", days=-1), other.issue("foreign")
    port = free_port(socket.SOCK_STREAM)
    good = Peer("Iec104Master", port, (ours.file, lab.folder / "good"))
    outstation = {"listen": f"127.0.0.1:{port}", **ours.issue("server"), **TRUSTING}
    lab.config("a", free_port(), mesh=ALONE, iec104=outstation)
    daemon = lab.node("a")
    wait_for(lambda: "is listening" in lab.output("a"))
    for shown, cause in [
        ([lab.folder / "foreign"], "not from an authority in ca_file"),
        ([lab.folder / "expired"], "certificate has expired"),
        ([], "ca_file demands a client certificate"),
    ]:
        with Peer("Iec104Master", port, (ours.file, *shown)) as master:
            wait_for(lambda: cause in lab.output("a"))  # noqa: B023
            with suppress(StopIteration, BrokenPipeError):  # c104 can crash when it is refused
                assert master("heard") == []
    with good as master:
        wait_for(lambda: master("points")[HEALTHY] == [True, []])
        assert master("points")[TOTAL_MW] == [100, []]
        daemon.terminate()
        assert daemon.wait(10) == 0
    assert "Traceback" not in lab.output("a")


@pytest.mark.peer
def test_the_source_reads_an_outstation_with_a_good_certificate_and_no_other(lab):
    ours, other = Authority(lab.folder), Authority(lab.folder, "other")
    ours.issue("good"), ours.issue("expired", days=-1), other.issue("foreign")
    ours.issue("rtu7", address=None)
    keys, port, gossip = ours.issue("client") | TRUSTING, free_port(socket.SOCK_STREAM), free_port()
    points = [{"id": "a", "ioa": 1, "limit_mw": 100}]
    source = {"kind": "iec104", "host": "127.0.0.1", "port": port, "common_address": STATION}
    peers = {
        name: Peer("Iec104Outstation", port, (ours.file, lab.folder / name))
        for name in ("foreign", "expired", "rtu7", "good")
    }

    def configure(keys):
        lab.config("a", gossip, mesh=ALONE, source=source | keys | {"points": points})

    def reload(keys):
        configure(keys)
        daemon.send_signal(signal.SIGHUP)

    def error():
        return lab.status("a")["local"]["source"]["error"] or ""

    def start(outstation):
        outstation("set", 1, 50)
        outstation("start")
        wait_for(lambda: is_listening(port))

    configure(keys)
    daemon = lab.node("a")
    for name, cause in [
        ("foreign", "not from an authority in ca_file"),
        ("expired", "has expired"),
    ]:
        with peers[name] as outstation:
            start(outstation)
            wait_for(lambda: cause in lab.output("a"))  # noqa: B023
    with peers["rtu7"] as outstation:
        start(outstation)
        wait_for(lambda: "is for another name" in error())
        reload(keys | {"server_name": "rtu7"})
        wait_for(lambda: lab.status("a")["total_mw"] == 50)
    with peers["good"] as outstation:
        start(outstation)
        reload({"tls": True} | TRUSTING)
        wait_for(lambda: "certificate" in error() and "another name" not in error())
        reload(keys)
        wait_for(lambda: not error() and lab.status("a")["healthy"])
        outstation("set", 1, 70)
        wait_for(lambda: lab.status("a")["total_mw"] == 70)
        shutil.copy(other.file, ours.file)
        daemon.send_signal(signal.SIGHUP)
        wait_for(lambda: "not from an authority in ca_file" in error())
    assert "Traceback" not in lab.output("a")
