"""What can be done to the demo, from its page or from `gridfly control`."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from launcher.local.client import StatusOrDown
from launcher.local.folder import CONTROL_SOCKET
from launcher.local.mesh import LocalMesh
from launcher.local.observer import latest_step
from node.errors import UserError
from node.outputs.status_keys import Reply
from node.outputs.status_socket import StatusSocket, is_served

if TYPE_CHECKING:
    from launcher.local.played_grid import PlayedGrid
    from launcher.local.played_history import PlayedHistory


class Controls:
    def __init__(self, mesh: LocalMesh, grid: "PlayedGrid | PlayedHistory") -> None:
        self.grid = grid
        self._mesh = mesh
        self._actions: dict[str, Callable[[str], str]] = {
            "stop": self._stop,
            "start": self._start,
            "trip": partial(grid.switch, closed=False),
            "restore": partial(grid.switch, closed=True),
        }

    def lines(self) -> list[dict[str, Any]]:
        return self.grid.lines_on_the_map()

    def grid_state(self, statuses: Sequence[StatusOrDown]) -> dict[str, Any]:
        return self.grid.state_at(latest_step(statuses))

    def act(self, action: str, target: str) -> Reply:
        if action not in self._actions:
            raise UserError(f"unknown action; use one of: {', '.join(self._actions)}")
        return {"done": self._actions[action](target)}

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        commands = {action: partial(self.act, action) for action in self._actions}
        path = self._mesh.folder / CONTROL_SOCKET
        socket = StatusSocket(path, lambda: {"tripped": self.grid.state_at(0)["tripped"]}, commands)
        await socket.start()
        try:
            yield
        finally:
            socket.close()

    def _stop(self, name: str) -> str:
        if not self._mesh.is_running(self._known(name)):
            raise UserError(f"{name} is not running, or was started by hand")
        self._mesh.stop_node(name)
        return f"stopping {name}"

    def _start(self, name: str) -> str:
        socket = self._mesh.folder / f"{self._known(name)}.sock"
        if self._mesh.is_running(name) or is_served(socket):
            raise UserError(f"{name} is still running")
        self._mesh.start_node(name)
        return f"starting {name}"

    def _known(self, name: str) -> str:
        names = self._mesh.topology.names
        if name not in names:
            raise UserError(f"no node is named {name!r}; names run from {names[0]} to {names[-1]}")
        return name
