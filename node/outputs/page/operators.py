"""Who may act from the page: those who show a listed certificate or token, from the page itself."""

from aiohttp import web

from node.config.node import HttpConfig
from node.errors import UserError
from node.network.tokens import holder_of
from node.outputs.shift import Shift, request_in

_LONGEST_ACT = 4096


def ways_in(config: HttpConfig) -> list[str]:
    return ["certificate"] * bool(config.operators) + ["token"] * bool(config.token_file)


def operator_of(request: web.BaseRequest, config: HttpConfig) -> tuple[str, str] | None:
    """The name, and its proof. Only a certificate that TLS has verified has a subject here."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if config.token_file and scheme == "Bearer" and (name := holder_of(token, config.token_file)):
        return name, "token"
    subject = (request.get_extra_info("peercert") or {}).get("subject", ())
    names = [value for part in subject for key, value in part if key == "commonName"]
    return (names[0], "certificate") if len(names) == 1 and names[0] in config.operators else None


async def answer_act(request: web.BaseRequest, config: HttpConfig, shift: Shift) -> web.Response:
    def refusal(status: int, reason: str) -> web.Response:
        return web.json_response({"error": reason}, status=status)

    # A browser shows its certificate whichever site has made the request.
    origin = f"{'https' if config.tls else 'http'}://{request.headers.get('Host')}"
    if request.headers.get("Origin") != origin or request.content_type != "application/json":
        return refusal(403, "acts are taken only from this page, and from the status socket")
    try:
        if not (operator := operator_of(request, config)):
            return refusal(403, "sign in first")
        if not 0 < (request.content_length or 0) <= _LONGEST_ACT:
            return refusal(413, f"an act has at most {_LONGEST_ACT} bytes")
        return web.json_response(await shift.act(request_in(await request.read()), *operator))
    except UserError as error:
        return refusal(400, str(error))
