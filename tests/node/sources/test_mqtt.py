import datetime
import ipaddress
import json
import shutil
import socket
import ssl
import subprocess
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from node.sources.mqtt.config import MqttPoint
from node.sources.mqtt.payload import parse_payload
from tests.support.equipment import MOSQUITTO, send, start_broker
from tests.support.processes import free_port, run, wait_for

needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")
PLAIN = {"id": "a", "limit_mw": 90, "topic": "site/a"}
STAMPED = PLAIN | {"field": "p.mw", "timestamp_field": "t"}
NOW = 1_800_000_000


def stamped(value, moment):
    return json.dumps({"p": {"mw": value}, "t": moment}).encode()


@pytest.mark.parametrize(
    ("point", "payload", "expected"),
    [
        (PLAIN, b" -12.5\n", (-12.5, None)),
        (STAMPED, stamped(3, NOW - 5), (3, 5)),
        (STAMPED, stamped("3", (NOW - 5) * 1000), (3, 5)),
        (STAMPED, stamped(3, "2027-01-15T08:59:55+01:00"), (3, 5)),
    ],
)
def test_payloads(point, payload, expected):
    assert parse_payload(MqttPoint(**point), payload, NOW) == expected


@pytest.mark.parametrize(
    ("point", "payload", "message"),
    [
        (PLAIN, b"", "empty"),
        (PLAIN, b"NaN", "not a number"),
        (PLAIN, b"1,234", "not a number"),
        (STAMPED, b"12", "no field"),
        (STAMPED, stamped(None, NOW), "not a number"),
        (STAMPED, stamped(True, NOW), "not a number"),
        (STAMPED, stamped(3, NOW + 3600), "in the future"),
        (STAMPED, stamped(3, "2027-01-15T08:00:00"), "with a zone"),
    ],
)
def test_payloads_that_hold_no_value(point, payload, message):
    with pytest.raises(ValueError, match=message):
        parse_payload(MqttPoint(**point), payload, NOW)


def source(port, point, **keys):
    return {"kind": "mqtt", "host": "127.0.0.1", "port": port, "points": [point], **keys}


@needs_broker
def test_retained_values_need_a_fresh_timestamp_and_an_empty_payload_is_no_value(lab):
    port = free_port(socket.SOCK_STREAM)
    start_broker(lab, port)
    for point, payload in [(PLAIN, "30"), (STAMPED, stamped(30, time.time() - 600))]:
        send(port, {"site/a": payload}, retain=True)
        config = lab.config("a", free_port(), source=source(port, point, deadline=1))
        assert "only a retained value" in run("measure", config).stderr

    send(port, {"site/a": stamped(30, time.time())}, retain=True)
    lab.node("a")
    wait_for(lambda: lab.status("a")["local"]["p_mw"] == 30)
    send(port, {"site/a": ""})
    assert "payload is empty" in wait_for(lambda: lab.status("a")["local"]["source"]["error"])
    assert lab.status("a")["local"]["p_mw"] == 30


def home_made_authority(folder):
    """With no key usage and no key identifiers, which Python 3.13 refuses by default."""
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    signer, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    issuer, broker = map(x509.Name.from_rfc4514_string, ("CN=authority", "CN=broker"))
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    pem = serialization.Encoding.PEM
    for file, name, owner, extension in [
        ("ca.pem", issuer, signer, x509.BasicConstraints(True, None)),
        ("cert.pem", broker, key, address),
    ]:
        builder = x509.CertificateBuilder(issuer, name, owner.public_key(), 1, now - day, now + day)
        certificate = builder.add_extension(extension, False).sign(signer, hashes.SHA256())
        (folder / file).write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )


@needs_broker
def test_tls_and_credentials(lab):
    port = free_port(socket.SOCK_STREAM)
    home_made_authority(lab.folder)
    subprocess.run(
        [shutil.which("mosquitto_passwd"), "-c", "-b", lab.folder / "users", "node", "secret"],
        check=True,
    )
    start_broker(lab, port, "certfile cert.pem\nkeyfile key.pem\npassword_file users")
    login = {"auth": {"username": "node", "password": "secret"}}
    trust = {"tls": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)}
    trust["tls"].load_verify_locations(lab.folder / "ca.pem")
    send(port, {"site/a": stamped(30, time.time())}, retain=True, **login, **trust)

    def measure(password, **keys):
        lab.write("password", f"{password}\n")
        keys |= {"tls": True, "username": "node", "password_file": "password"}
        return run(
            "measure", lab.config("a", 47, source=source(port, STAMPED, **keys)), "--deadline", 20
        )

    assert "P = 30.000 MW" in measure("secret", ca_file="ca.pem").stdout
    assert "Not authorized" in measure("guess", ca_file="ca.pem").stderr
    assert "certificate verify failed" in measure("secret").stderr
