"""The workstation side: command line, topologies, local meshes, grids and simulation."""

import protocol.moved  # noqa: F401
