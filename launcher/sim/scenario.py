"""A scenario file: the faults that `gridfly simulate` plays."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from launcher.sim.faults import LINK_KINDS, Fault, Kind
from node.config.fields import Model
from node.config.files import read_toml, validate
from node.errors import UserError
from node.text import MIB


class _Entry(Model):
    at: Annotated[int, Field(ge=0, le=1_000_000)]
    kind: Kind
    nodes: Annotated[list[str], Field(min_length=1)] | None = None
    fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    level: Annotated[float, Field(ge=0, le=100)] | None = None

    @model_validator(mode="after")
    def _has_what_its_kind_takes(self) -> Self:
        given = [key for key in ("nodes", "fraction", "level") if getattr(self, key) is not None]
        if self.kind in LINK_KINDS:
            if given != ["level"]:
                raise ValueError(f"{self.kind} takes a level, and no nodes")
            if self.kind in ("loss", "duplication") and (self.level or 0) > 1:
                raise ValueError("level is a probability; write 0.3 for 30%")
        elif self.kind == "heal":
            if given:
                raise ValueError("heal mends every link, and takes nothing")
        elif given not in (["nodes"], ["fraction"]):
            raise ValueError(f"{self.kind} takes either nodes or fraction")
        return self


class _Scenario(Model):
    fault: Annotated[list[_Entry], Field(min_length=1)]


def load_scenario(path: Path, names: Sequence[str], seed: int) -> list[Fault]:
    index_of = {name: index for index, name in enumerate(names)}
    # One order for all entries, so that a restart of 0.3 brings back the 0.3 that crashed.
    shuffled = np.random.default_rng([seed, 1]).permutation(len(names)).tolist()
    faults = []
    for number, entry in enumerate(validate(_Scenario, read_toml(path, MIB), path).fault, 1):
        for name in entry.nodes or []:
            if name not in index_of:
                raise UserError(
                    f"{path}: fault[{number}].nodes: no node is named {name!r}; "
                    f"names run from {names[0]} to {names[-1]}"
                )
        nodes = [index_of[name] for name in entry.nodes or []]
        if entry.fraction:
            nodes = shuffled[: max(round(entry.fraction * len(names)), 1)]
        faults.append(Fault(entry.at, entry.kind, tuple(nodes), entry.level or 0.0))
    return sorted(faults, key=lambda fault: fault.at)
