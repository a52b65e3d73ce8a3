"""The listener under TLS, and the files that it is given."""

import asyncio
import contextlib
import socket
import ssl
import time

import pytest
import uvloop
from cryptography.hazmat.primitives import serialization

from node.config.node import HttpConfig
from node.errors import UserError
from node.network import listener
from node.network.tls import ServerTls
from node.schema.files import validate
from tests.support.certificates import Authority
from tests.support.processes import free_port
from tests.support.sources import until

LOOPS = pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])


class Echo(asyncio.Protocol):
    def connection_made(self, transport):
        self.data_received = transport.write


def server_tls(folder, keys):
    return ServerTls(validate(HttpConfig, keys, folder / "node.toml"), "http")


@contextlib.asynccontextmanager
async def serving(tls):
    port = free_port(socket.SOCK_STREAM)
    async with listener.Listener("http", Echo, tls).at("127.0.0.1", port):
        yield port


async def echoes(reader, writer):
    with contextlib.suppress(OSError):
        writer.write(b"hello")
        return await reader.read(5) == b"hello"
    return False


async def gets_in(port, context):
    try:
        reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context)
    except OSError:
        return False
    with contextlib.closing(writer):
        return await echoes(reader, writer)


@LOOPS
def test_each_refusal_names_its_cause(run, tmp_path, caplog):
    ours, other = Authority(tmp_path), Authority(tmp_path, "other")
    tls = server_tls(tmp_path, ours.issue("server") | {"ca_file": "ca.pem"})
    ours.issue("good"), ours.issue("expired", days=-1), other.issue("foreign")
    old = ours.client("good")
    old.maximum_version = ssl.TLSVersion.TLSv1_2

    async def test():
        async with serving(tls) as port:
            assert await gets_in(port, ours.client("good")) and await gets_in(port, old)
            assert not caplog.text
            for context, cause in [
                (ours.client("foreign"), "not from an authority in ca_file"),
                (ours.client("expired"), "certificate has expired"),
                (ours.client(), "ca_file demands a client certificate"),
                (other.client("good"), "trust"),
                (None, "does not use TLS"),
            ]:
                assert not await gets_in(port, context)
                await until(lambda: cause in caplog.text, 5)  # noqa: B023
        assert caplog.text.count("http: the TLS handshake with 127.0.0.1 failed") == 5

    run(test())


@LOOPS
def test_peers_that_stall_lock_nobody_out_and_are_dropped(run, tmp_path, monkeypatch, caplog):
    ours = Authority(tmp_path)
    tls = server_tls(tmp_path, ours.issue("server"))

    async def stall(port):
        reader, writer = await asyncio.open_connection(
            "127.0.0.1", port, local_addr=("127.0.0.2", 0)
        )
        with contextlib.closing(writer), contextlib.suppress(OSError):
            writer.write(b"\x16\x03\x01")
            await reader.read()

    async def test():
        async with serving(tls) as port, asyncio.timeout(60):
            monkeypatch.setattr(listener, "HANDSHAKE_SECONDS", 3600)
            reader, slow = await asyncio.open_connection("127.0.0.1", port)
            stalling = [asyncio.create_task(stall(port)) for _ in range(100)]
            await until(lambda: sum(not x.done() for x in stalling) < listener.MAX_HANDSHAKES)
            await slow.start_tls(ours.client(), server_hostname="127.0.0.1")
            assert await echoes(reader, slow)
            slow.close()
            monkeypatch.setattr(listener, "HANDSHAKE_SECONDS", 0.1)
            await stall(port)
        await asyncio.wait_for(asyncio.gather(*stalling), 10)
        assert "with 127.0.0.2 failed: no answer in time" in caplog.text
        assert len(caplog.records) <= 3

    run(test())


@LOOPS
def test_a_renewal_ends_connections_only_if_some_authority_has_gone(run, tmp_path):
    ours, other = Authority(tmp_path), Authority(tmp_path, "other")
    (tmp_path / "both.pem").write_text(ours.file.read_text() + other.file.read_text())
    keys, _ = ours.issue("server"), ours.issue("good")
    tls = server_tls(tmp_path, keys | {"ca_file": "ca.pem"})

    async def test():
        async with serving(tls) as port:
            ends = await asyncio.open_connection("127.0.0.1", port, ssl=ours.client("good"))
            assert await echoes(*ends)
            tls.renew(server_tls(tmp_path, keys | {"ca_file": "both.pem"}))
            assert await echoes(*ends)
            tls.renew(server_tls(tmp_path, keys | {"ca_file": "other.pem"}))
            assert not await echoes(*ends) and not await gets_in(port, ours.client("good"))
            ends[1].close()

    run(test())


@LOOPS
def test_a_session_is_not_resumed_once_its_certificate_has_expired(run, tmp_path):
    ours = Authority(tmp_path)
    tls = server_tls(tmp_path, ours.issue("server") | {"ca_file": "ca.pem"})
    ours.issue("brief", days=4 / 86400)
    expired_at, context = time.time() + 5, ours.client("brief")
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_TICKET

    def visit(port, session=None):
        """Its session, if it was served."""
        raw = socket.create_connection(("127.0.0.1", port), 20)
        with (
            contextlib.suppress(OSError),
            context.wrap_socket(raw, server_hostname="127.0.0.1", session=session) as secured,
        ):
            secured.sendall(b"hello")
            if secured.recv(5) == b"hello":
                session = secured.session
                secured.unwrap()  # or the server forgets it
                return session
        return None

    async def test():
        async with serving(tls) as port:
            assert (session := await asyncio.to_thread(visit, port))
            await until(lambda: time.time() > expired_at)
            assert not await asyncio.to_thread(visit, port, session)

    run(test())


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"cert_key_file": "second.key"}, "second.key: it is not the key of"),
        ({"cert_key_file": "locked.key"}, "the key has a password"),
        ({"cert_key_file": "server.pem"}, "holds no private key"),
        ({"cert_file": "absent.pem"}, "absent.pem: cannot be read"),
        ({"ca_file": "ca.der"}, "ca_file .* holds no certificate as PEM"),
        ({"tls": False}, "cert_file has no effect unless tls is set"),
        ({"cert_file": None, "cert_key_file": None}, "tls needs cert_file"),
    ],
)
def test_a_file_that_cannot_be_used_is_named(tmp_path, keys, words):
    ours = Authority(tmp_path)
    usual, _ = ours.issue("server"), ours.issue("second")
    (tmp_path / "ca.der").write_bytes(ssl.PEM_cert_to_DER_cert(ours.file.read_text()))
    key = serialization.load_pem_private_key((tmp_path / "server.key").read_bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    locked = key.private_bytes(*form, serialization.BestAvailableEncryption(b"secret"))
    (tmp_path / "locked.key").write_bytes(locked)
    with pytest.raises(UserError, match=words):
        server_tls(tmp_path, usual | keys)
