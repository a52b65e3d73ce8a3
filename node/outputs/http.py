"""The HTTP listener: the operator's page, /metrics, /healthz and /status."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from node.config.node import HttpConfig
from node.errors import UserError, cause_of
from node.network.addresses import ANY_HOST, parse_address
from node.network.listener import Listener
from node.network.tls import ServerTls
from node.outputs.metrics import render_metrics
from node.outputs.page.assets import HEADERS, asset
from node.outputs.page.data import PageData
from node.outputs.page.operators import answer_act, operator_of, ways_in
from node.outputs.shift import Shift
from node.outputs.status_keys import Status

# It logs a traceback for each malformed request, which anyone who can connect could repeat.
logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)

MAX_CONNECTIONS = 32


@asynccontextmanager
async def serving(
    config: HttpConfig,
    status: Callable[[], Status],
    page: PageData | None = None,
    tls: ServerTls | None = None,
    shift: Shift | None = None,
) -> AsyncIterator[None]:
    async def handle(request: web.BaseRequest) -> web.StreamResponse:
        if shift and ways_in(config) and (request.method, request.path) == ("POST", "/page/act"):
            return await answer_act(request, config, shift)
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers={"Allow": "GET, HEAD"})
        if request.path == "/page/operator":
            name, proof = operator_of(request, config) or (None, None)
            answer = {"name": name, "proof": proof, "ways_in": ways_in(config)}
            return web.json_response(answer, headers=HEADERS)
        response = _page(request.path, status, page) if page else None
        return _response(request.path, status()) if response is None else response

    handlers = web.Server(handle, access_log=None)

    def accept() -> asyncio.Protocol:
        # The oldest goes, not the newest, so idle connections cannot lock out a scrape.
        for connection in handlers.connections[:-MAX_CONNECTIONS]:
            connection.force_close()
        return handlers()

    host, port = parse_address(config.listen)
    listener = Listener("http", accept, tls or (ServerTls(config, "http") if config.tls else None))
    async with AsyncExitStack() as cleanup:
        cleanup.push_async_callback(handlers.shutdown, timeout=0.5)
        cleanup.callback(handlers.pre_shutdown)
        try:
            await cleanup.enter_async_context(listener.at(None if host == ANY_HOST else host, port))
        except OSError as error:
            raise UserError(f"http.listen: cannot use {config.listen}: {cause_of(error)}") from None
        yield


def _page(path: str, status: Callable[[], Status], page: PageData) -> web.Response | None:
    response: web.Response | None = None
    if path == "/page/present":
        response = web.json_response(page.present(status()))
    elif path == "/page/trend":
        response = web.json_response(page.trend())
    elif path == "/page/events":
        response = web.json_response(page.events())
    elif path == "/" or "." in path:
        response = asset(path[1:])
    if response is not None:
        response.headers.update(HEADERS)
    return response


def _response(path: str, status: Status) -> web.Response:
    match path:
        case "/metrics":
            headers = {"Content-Type": CONTENT_TYPE_LATEST}
            return web.Response(body=render_metrics(status), headers=headers)
        case "/status":
            return web.json_response(status)
        case "/healthz":
            summary = {key: status.get(key) for key in ("healthy", "state", "warnings")}
            return web.json_response(summary, status=200 if status["healthy"] else 503)
    return web.Response(status=404, text="try /, /metrics, /healthz or /status\n")
