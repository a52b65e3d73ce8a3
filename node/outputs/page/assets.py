"""A page's files. It loads nothing from anywhere else."""

from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


def asset(name: str, *packages: str) -> web.Response | None:
    """From the first of the packages that has it, or else from this one."""
    name = name or "index.html"
    for package in (*packages, "node.outputs.page"):
        for file in files(package).joinpath("static").iterdir():
            if file.name == name and (kind := _TYPES.get(PurePath(name).suffix)):
                return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8")
    return None
