import asyncio
import json
import socket

import pytest

from node.errors import UserError
from node.main import loop_factory
from node.outputs import status_socket
from node.outputs.status_socket import MAX_CLIENTS, MAX_WATCHERS, StatusSocket


@pytest.fixture(params=[loop_factory(), asyncio.new_event_loop], ids=["default", "stock"])
def serve(request, lab):
    """Runs a test's coroutine beside a status socket, on each kind of event loop."""

    async def beside(scenario):
        server = StatusSocket(lab.folder / "s.sock", lambda: {"padding": "x" * 1000}, {})
        await server.start()
        try:
            async with asyncio.timeout(30):
                await scenario(server, lambda line: opened(lab.folder / "s.sock", line))
        finally:
            server.close()

    with asyncio.Runner(loop_factory=request.param) as runner:
        yield lambda scenario: runner.run(beside(scenario))


async def opened(path, line):
    reader, writer = await asyncio.open_unix_connection(path)
    writer.write(line)
    return reader, writer


async def answer(connection):
    return json.loads(await connection[0].readline())


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def test_bad_requests_are_refused_by_name(serve, monkeypatch):
    monkeypatch.setattr(status_socket, "REQUEST_SECONDS", 0.2)

    async def scenario(server, send):
        assert "send one of: status, watch" in (await answer(await send(b"\xff\n")))["error"]
        assert "too long" in (await answer(await send(b"x" * 70_000)))["error"]
        assert "no request within" in (await answer(await send(b"")))["error"]
        assert "padding" in await answer(await send(b"status\r\n"))

    serve(scenario)


def test_clients_over_the_limit_are_refused(serve):
    async def scenario(server, send):
        idle = [await send(b"") for _ in range(MAX_CLIENTS)]
        assert "too many clients" in (await answer(await send(b"")))["error"]
        idle[0][1].write(b"status\n")
        assert "padding" in await answer(idle[0])

    serve(scenario)


def test_watchers_cannot_lock_out_status_and_free_their_place_on_leaving(serve):
    async def scenario(server, send):
        watchers = [await send(b"watch\n") for _ in range(MAX_WATCHERS)]
        assert all(["padding" in await answer(each) for each in watchers])
        assert "too many watchers" in (await answer(await send(b"watch\n")))["error"]
        assert "padding" in await answer(await send(b"status\n"))
        for _, writer in watchers:
            writer.close()
        await until(lambda: not server.watched)

    serve(scenario)


def test_a_watcher_that_never_reads_is_cut_off(serve):
    async def scenario(server, send):
        _, writer = await send(b"watch\n")
        writer.transport.pause_reading()
        await until(lambda: server.watched)
        for _ in range(2000):
            server.tell_watchers()
        await until(lambda: not server.watched)
        assert "padding" in await answer(await send(b"status\n"))

    serve(scenario)


def test_a_stale_socket_is_reclaimed_but_a_live_one_is_not_stolen(serve, lab):
    path = lab.folder / "s.sock"
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))

    async def scenario(server, send):
        assert path.stat().st_mode & 0o777 == 0o600
        with pytest.raises(UserError, match="a running daemon answers"):
            await StatusSocket(path, dict, {}).start()
        assert "padding" in await answer(await send(b"status\n"))

    serve(scenario)


async def test_another_kind_of_file_is_never_removed(lab):
    notes = lab.write("notes", "mine")
    with pytest.raises(UserError, match="is not a socket"):
        await StatusSocket(notes, dict, {}).start()
    assert notes.read_text() == "mine"
