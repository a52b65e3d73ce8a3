"""The randomness that the engine is given."""

from typing import Protocol


class Dice(Protocol):
    """What the link and the tally need. Gossip needs the rest of numpy's Generator as well."""

    def random(self) -> float: ...

    def bytes(self, length: int, /) -> bytes: ...
