"""The daemon: config, transport, measurement sources and outputs."""

import protocol.moved  # noqa: F401
