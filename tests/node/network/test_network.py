import asyncio
import contextlib
import logging
import socket

import pytest

from node.errors import UserError
from node.network import resolver
from node.network.addresses import parse_address
from node.network.resolver import Resolver
from node.network.transport import DropLog, Transport
from protocol.errors import Drop
from protocol.events import Dropped
from tests.support.processes import free_port


async def test_a_name_that_fails_at_first_is_retried_and_followed(monkeypatch):
    monkeypatch.setattr(resolver, "_SHORTEST_WAIT", 0)
    answers = [None, "127.0.0.5", None, "127.0.0.6"]

    def name_server(host, port, **_):
        if (found := answers.pop(0) if answers else "127.0.0.6") is None:
            raise socket.gaierror("no such name")
        return [(socket.AF_INET, 0, 0, "", (found, port))]

    monkeypatch.setattr(socket, "getaddrinfo", name_server)
    announced = asyncio.Queue()
    following = Resolver([socket.AF_INET], 0.0001, announced.put_nowait)
    following.follow(["peer.test:47"])
    seen = [await announced.get() for _ in range(3)]
    following.close()
    assert seen == [[], [("127.0.0.5", 47)], [("127.0.0.6", 47)]]


async def test_each_address_of_a_name_is_tried_and_one_that_answers_is_kept(monkeypatch):
    hosts = [(f"127.0.0.{i}", 47) for i in (5, 6, 7)]
    answers = [(socket.AF_INET, 0, 0, "", host) for host in hosts]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: answers[::-1])
    announced = asyncio.Queue()
    following = Resolver([socket.AF_INET], 1, announced.put_nowait)
    following.follow(["peer.test:47"])
    assert [await announced.get() for _ in range(2)] == [[], hosts[:1]]
    for answering, in_use in [([], hosts), (hosts[1:], hosts[1:2]), ([], hosts)]:
        for _ in range(5):
            following.choose(answering)
        assert following.addresses["peer.test:47"] == in_use
    following.close()


async def test_a_lost_socket_is_bound_again():
    address, received = ("127.0.0.1", free_port()), asyncio.Queue()
    transport = Transport(address, lambda data, sender: received.put_nowait(data))
    lost = transport.socket
    with contextlib.suppress(OSError):  # Linux shuts it down, yet says "not connected"
        lost.shutdown(socket.SHUT_RDWR)
    for _ in range(500):
        transport.send(b"hello", address)
        await asyncio.sleep(0.01)
        if not received.empty():
            break
    assert received.get_nowait() == b"hello"
    assert transport.socket is not lost
    transport.close()


async def test_a_full_send_buffer_drops_and_counts():
    class Full:
        def sendto(self, *_):
            raise BlockingIOError

    transport = Transport(("127.0.0.1", free_port()), print)
    real, transport.socket = transport.socket, Full()
    transport.send(b"x", ("127.0.0.1", 9))
    transport.socket = real
    transport.close()
    assert (transport.drops["send_queue_full"], transport.sent_datagrams) == (1, 0)


async def test_a_port_in_use_is_a_clear_error():
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        with pytest.raises(UserError, match=r"listen: cannot use 127.0.0.1:\d+: Address already"):
            Transport(holder.getsockname(), print)


@pytest.mark.parametrize("text", ["host", "host:0", "host:70000", "::1:47", "10.0.0:47", "[x]:47"])
def test_bad_addresses_are_refused(text):
    with pytest.raises(ValueError, match="is not"):
        parse_address(text)


def test_drops_are_logged_once_a_minute_with_their_count(caplog):
    log = DropLog()
    with caplog.at_level(logging.WARNING):
        for second in range(61):
            log.note(Dropped(("192.0.2.1", 1), Drop.UNAUTHENTIC, ""), second)
    assert [record.args[0] for record in caplog.records] == [1, 60]
