"""Finding electrical islands within a wave, with no model of the grid.

Each station XORs the keys of its lines that carry power. Over any set of stations the inner lines
cancel, so the set is an island if its XOR is 0. The wave's tree is cut into pieces wherever it
runs along no such line, and the starter finds which pieces cancel together. A silent station or a
line with one meter leaves keys that never cancel, so knowing less never makes an island.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from protocol.result.power import Parting

MAX_PIECES = 16


class Piece(NamedTuple):
    """Stations that are known to be connected."""

    carrying: int = 0  # the XOR of keys
    tripped: int = 0  # the same, of the lines that have tripped within the window
    transfer_mw: float = 0.0

    def joined(self, other: "Piece") -> "Piece":
        keys = self.carrying ^ other.carrying, self.tripped ^ other.tripped
        return Piece(*keys, self.transfer_mw + other.transfer_mw)


class Pieces(NamedTuple):
    own: Piece = Piece()  # which the node that holds these is in
    others: tuple[Piece, ...] = ()
    is_sure: bool = True  # otherwise some were joined for want of room, which can hide an island

    def plus(self, other: "Pieces") -> "Pieces":
        is_sure = self.is_sure and other.is_sure
        return Pieces(self.own.joined(other.own), self.others + other.others, is_sure).at_most()

    def cut_from_parent(self) -> "Pieces":
        others = self.others + (self.own,) * any(self.own)
        return Pieces(Piece(), others, self.is_sure).at_most()

    def at_most(self, count: int = MAX_PIECES) -> "Pieces":
        if len(self.others) <= count:
            return self
        ranked = sorted(self.others, key=lambda each: -each.transfer_mw)
        return Pieces(reduce(Piece.joined, ranked[count:], self.own), tuple(ranked[:count]), False)

    def parting(self) -> Parting:
        islands = _islands([self.own, *self.others])
        is_new = [each for each in islands if each.tripped]
        return Parting(_but_largest(islands), _but_largest(is_new), self.is_sure)


def _but_largest(islands: Sequence[Piece]) -> float:
    return sum(sorted(each.transfer_mw for each in islands)[:-1])


def _islands(pieces: Sequence[Piece]) -> list[Piece]:
    """By Gaussian elimination over GF(2). All that is in no closed set counts as one island."""
    pivots: dict[int, tuple[int, int]] = {}  # by highest bit: an XOR, and the pieces that give it
    closed_sets = []
    for index, piece in enumerate(pieces):
        keys, members = piece.carrying, 1 << index
        while pivot := pivots.get(keys.bit_length()):
            keys, members = keys ^ pivot[0], members ^ pivot[1]
        if keys:
            pivots[keys.bit_length()] = keys, members
        else:
            closed_sets.append(members)
    found: defaultdict[tuple[int, ...], Piece] = defaultdict(Piece)
    for index, piece in enumerate(pieces):
        sets = tuple(members >> index & 1 for members in closed_sets)
        found[sets] = found[sets].joined(piece)
    return list(found.values())
