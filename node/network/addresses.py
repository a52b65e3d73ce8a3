"""HOST:PORT, as written in configs and shown in logs."""

import ipaddress
import re

from protocol.events import Address

ANY_HOST = "*"
_HOST_AND_PORT = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]{1,253}|\*)):(?P<port>\d{1,5})")


def parse_address(text: str) -> Address:
    match = _HOST_AND_PORT.fullmatch(text.strip())
    if not match or not 0 < int(match["port"]) < 65536:
        raise ValueError(
            f"{text!r} is not HOST:PORT with a port from 1 to 65535; "
            "write gateway.example:4700, 192.0.2.7:4700 or [2001:db8::7]:4700"
        )
    host = match["v6"] or match["host"]
    if (match["v6"] or re.fullmatch(r"[\d.]+", host)) and ip_version(host) is None:
        raise ValueError(f"{host!r} is not a valid IP address")
    return host, int(match["port"])


def ip_version(host: str) -> int | None:
    """4 or 6, or None for a name."""
    try:
        return ipaddress.ip_address(host).version
    except ValueError:
        return None


def format_address(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
