"""The live page's server, on loopback only."""

import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import Any, Protocol

import numpy as np
from aiohttp import web

from launcher.fleet.graph import Graph
from launcher.fleet.topology import Topology
from launcher.local.client import DOWN, StatusOrDown
from node.errors import UserError
from node.outputs.page.assets import HEADERS, asset
from node.outputs.status_keys import Reply
from node.outputs.summary import summary_of

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_ITERATIONS = 150


class ShownMesh(Protocol):
    topology: Topology


class Observations(Protocol):
    statuses: list[StatusOrDown]

    @property
    def history(self) -> Iterable[dict[str, Any]]: ...


class PageControls(Protocol):
    def lines(self) -> list[dict[str, Any]]: ...
    def grid_state(self, statuses: Sequence[StatusOrDown]) -> dict[str, Any]: ...
    def act(self, action: str, target: str) -> Reply: ...


@asynccontextmanager
async def serving(
    port: int, mesh: ShownMesh, observer: Observations, controls: PageControls | None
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
    def __init__(
        self, mesh: ShownMesh, observer: Observations, controls: PageControls | None
    ) -> None:
        self._observer = observer
        self._controls = controls
        topology = mesh.topology
        self._layout = {
            "run": secrets.token_hex(8),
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
        state: dict[str, Any] = {
            "run": self._layout["run"],
            "nodes": [x if x["state"] == DOWN else {**x, "words": summary_of(x)} for x in statuses],
            "unanswered": getattr(self._observer, "unanswered", []),
            "history": list(self._observer.history),
        }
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


def positions(graph: Graph) -> list[list[float]]:
    """Points in the unit square, by stress majorisation from a classical-scaling start."""
    size = len(graph)
    if size < 3:
        return [[0.5, 0.5]] if size == 1 else [[0.2, 0.5], [0.8, 0.5]]
    hops = np.full((size, size), graph.diameter + 1.0)  # separate parts sit apart
    for node in range(size):
        reached = graph.hops_from(node)
        hops[node, list(reached)] = list(reached.values())
    centring = np.eye(size) - 1 / size
    strengths, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = directions[:, [-1, -2]] * np.sqrt(abs(strengths[[-1, -2]]))
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)  # parts twin leaves
    apart = 1 - np.eye(size)
    weights = apart / np.maximum(hops, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ITERATIONS):
        gaps = np.hypot(*(axis[:, None] - axis for axis in points.T))
        pulls = weights * hops / np.maximum(gaps, 1e-9)
        points = inverse @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    points -= points.min(axis=0)
    scaled: list[list[float]] = (points / np.maximum(points.max(axis=0), 1)).round(4).tolist()
    return scaled
