"""The live page's server, on loopback only."""

import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web

from launcher.web.layout import positions
from launcher.web.subject import Controls, Mesh, Observations
from node.errors import UserError
from node.outputs.page.assets import HEADERS, asset

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


@asynccontextmanager
async def serving(
    port: int, mesh: Mesh, observer: Observations, controls: Controls | None
) -> AsyncIterator[str]:
    """Yields the page's URL. Port 0 picks a free one."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise UserError(f"--port {port}: {error.strerror}; choose another") from None
    port = listener.getsockname()[1]
    app = web.Application(middlewares=[_same_origin_only(port)], client_max_size=4096)
    pages = _Pages(mesh, observer, controls)
    app.router.add_get("/api/layout", pages.layout)
    app.router.add_get("/api/state", pages.state)
    app.router.add_post("/api/control", pages.control)
    app.router.add_get("/{name:[a-z.]*}", pages.asset)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield f"http://127.0.0.1:{port}/"
    finally:
        await runner.cleanup()


def _same_origin_only(port: int) -> Any:
    hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        # A foreign Host is a name that someone has pointed at loopback to get round the browser.
        host = request.headers.get("Host")
        if host not in hosts:
            raise web.HTTPForbidden(text="this page is served to localhost only\n")
        if request.method == "POST" and request.headers.get("Origin") != f"http://{host}":
            raise web.HTTPForbidden(text="controls answer only the page; use `gridfly control`\n")
        response = await handler(request)
        response.headers.update(HEADERS)
        return response

    return check


class _Pages:
    def __init__(self, mesh: Mesh, observer: Observations, controls: Controls | None) -> None:
        self._observer = observer
        self._controls = controls
        topology = mesh.topology
        self._layout = {
            "mesh": topology.mesh.name,
            "estimator": topology.mesh.estimator,
            "threshold": topology.mesh.threshold,
            "stress_threshold": topology.mesh.stress_threshold,
            "names": topology.names,
            "pages": [node.http and node.http.listen for node in topology.nodes],
            "positions": positions(topology.graph),
            "links": topology.graph.links(),
            "lines": controls.lines() if controls else [],
            "controls": controls is not None,
        }

    async def asset(self, request: web.Request) -> web.Response:
        if (response := asset(request.match_info["name"], "launcher.web")) is None:
            raise web.HTTPNotFound()
        return response

    async def layout(self, request: web.Request) -> web.Response:
        return web.json_response(self._layout)

    async def state(self, request: web.Request) -> web.Response:
        statuses = self._observer.statuses
        state: dict[str, Any] = {"nodes": statuses, "history": list(self._observer.history)}
        if self._controls:
            state |= self._controls.grid_state(statuses)
        return web.json_response(state)

    async def control(self, request: web.Request) -> web.Response:
        if not self._controls:
            return web.json_response({"error": "only the demo has controls"}, status=403)
        try:
            body = await request.json()
            action, target = str(body["action"]), str(body["target"])
        except (ValueError, TypeError, KeyError):
            return web.json_response({"error": "expected an action and a target"}, status=400)
        try:
            return web.json_response(self._controls.act(action, target))
        except UserError as error:
            return web.json_response({"error": str(error)}, status=400)
