"""A page's files. It loads nothing from anywhere else."""

from functools import cache
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_OWN = "node.outputs.page"


def asset(name: str, *packages: str) -> web.Response | None:
    """From the first of the packages that has it, or else from this one."""
    name = name or "index.html"
    if name == "alarm.html":
        return web.Response(text=_alarm_help(), content_type="text/html")
    for package in (*packages, _OWN):
        for file in files(package).joinpath("static").iterdir():
            if file.name == name and (kind := _TYPES.get(PurePath(name).suffix)):
                return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8")
    return None


@cache
def _alarm_help() -> str:
    """The manual's page: in the source tree, alarm.md is a link to it."""
    from markdown_it import MarkdownIt  # most daemons are never asked, and can spare its memory

    folder = files(_OWN) / "static"
    frame, text = ((folder / name).read_text("utf-8") for name in ("alarm.html", "alarm.md"))
    return frame.replace("<!-- alarm.md -->", MarkdownIt("js-default").render(text))
