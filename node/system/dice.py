"""The system's randomness, in the form that the mesh's method needs."""

import os
import random

from protocol.dice import Dice
from protocol.methods import traits_of
from protocol.settings import Settings


class _SystemDice(random.SystemRandom):
    def bytes(self, length: int, /) -> bytes:
        return os.urandom(length)


def dice_for(settings: Settings) -> Dice:
    if not traits_of(settings).needs_numpy:  # which would be a third of the daemon's memory
        return _SystemDice()
    import numpy as np

    return np.random.default_rng()
