"""Ports that no test beside this one will be given."""

import functools
import itertools
import socket

# Below those that the kernel hands out, which any process may take while a test holds none.
_FIRST, _END, _BLOCK = 20_000, 32_000, 250
_claims = []


def _bound(port, kind):
    made = socket.socket(type=kind)
    try:
        made.bind(("127.0.0.1", port))
    except OSError:
        made.close()
        return None
    return made


@functools.cache
def _own_ports():
    """A block belongs to the process that holds its first port."""
    for first in range(_FIRST, _END, _BLOCK):
        if claim := _bound(first, socket.SOCK_DGRAM):
            _claims.append(claim)
            return itertools.cycle(range(first + 1, first + _BLOCK))
    raise RuntimeError("every block of ports is taken")


def free_port(kind=socket.SOCK_DGRAM):
    for port in itertools.islice(_own_ports(), _BLOCK):
        if probe := _bound(port, kind):
            probe.close()
            return port
    raise RuntimeError("every port of this block is taken")
