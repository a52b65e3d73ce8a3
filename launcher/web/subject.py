"""What the live page needs of a mesh. The page knows nothing of how the mesh is run."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from launcher.fleet.topology import Topology
from node.outputs.status_socket import Status


class Mesh(Protocol):
    topology: Topology


class Observations(Protocol):
    statuses: list[Status]

    @property
    def history(self) -> Iterable[dict[str, Any]]: ...


class Controls(Protocol):
    def lines(self) -> list[dict[str, Any]]:
        """Each power line's `id` and `ends`."""

    def grid_state(self, statuses: Sequence[Status]) -> dict[str, Any]: ...

    def act(self, action: str, target: str) -> Status:
        """Raises UserError."""
