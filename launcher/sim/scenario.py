"""A scenario file: the faults that `gridfly simulate` plays."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from launcher.sim.faults import LINK_KINDS, Fault, Kind
from node.errors import UserError
from node.schema.fields import Model
from node.schema.files import read_toml, validate
from node.system.text import MIB

_Ticks = Annotated[int, Field(ge=1, le=1_000_000)]
# The sets of keys that each kind can be given, and what to say otherwise.
_Takes = tuple[list[set[str]], str]
_TAKES_NODES: _Takes = [{"nodes"}, {"fraction"}], "takes either nodes or fraction"
_TAKES: dict[str, _Takes] = {
    **{
        kind: ([{"level"}], "takes a level, and no nodes")
        for kind in (*LINK_KINDS, "wander", "noise")
    },
    "heal": ([set()], "mends every link, and takes nothing"),
    "ramp": (
        [{"level", "over"}],
        "takes a level, the share by which loads rise, and over, in ticks",
    ),
    "surge": (
        [who | {"level"} for who in _TAKES_NODES[0]],
        "takes either nodes or fraction, and a level, the share by which their lines' flows rise",
    ),
    "cascade": ([{"every", "count"}], "takes every, in ticks, and a count of trips"),
    "trip": ([{"line"}], "takes a line, by the name that the case gives it"),
    "crash_loop": (
        [who | {"every"} | count for who in _TAKES_NODES[0] for count in (set(), {"count"})],
        "takes either nodes or fraction, and every, in ticks; a count would end it",
    ),
}
_SHARES = {
    **dict.fromkeys(["loss", "duplication"], "a probability"),
    **dict.fromkeys(["wander", "noise", "ramp"], "a share"),
}


class _FaultTable(Model):
    at: Annotated[int, Field(ge=0, le=1_000_000)]
    kind: Kind
    nodes: Annotated[list[str], Field(min_length=1)] | None = None
    fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    line: Annotated[str, Field(min_length=1)] | None = None
    level: Annotated[float, Field(ge=0, le=100)] | None = None
    over: _Ticks | None = None
    every: _Ticks | None = None
    count: Annotated[int, Field(ge=1, le=100_000)] | None = None

    @model_validator(mode="after")
    def _has_what_its_kind_takes(self) -> Self:
        given = self.model_fields_set - {"at", "kind"}
        forms, advice = _TAKES.get(self.kind, _TAKES_NODES)
        if given not in forms:
            raise ValueError(f"{self.kind} {advice}")
        if self.kind in _SHARES and (self.level or 0) > 1:
            raise ValueError(f"level is {_SHARES[self.kind]}; write 0.3 for 30%")
        return self

    def fault(self, nodes: Sequence[int]) -> Fault:
        count = self.count if self.every else 1
        ticks = self.every or self.over or 0
        level = self.level or 0.0
        return Fault(self.at, self.kind, tuple(nodes), level, ticks, count, self.line or "")


class _Scenario(Model):
    fault: Annotated[list[_FaultTable], Field(min_length=1)]


def load_scenario(path: Path, names: Sequence[str], seed: int) -> list[Fault]:
    return faults_of(read_toml(path, MIB), path, names, seed)


def faults_of(scenario: dict[str, Any], path: Path, names: Sequence[str], seed: int) -> list[Fault]:
    index_of = {name: index for index, name in enumerate(names)}
    # One order for all entries, so that a restart of 0.3 brings back the 0.3 that crashed.
    shuffled = np.random.default_rng([seed, 1]).permutation(len(names)).tolist()
    faults = []
    for number, entry in enumerate(validate(_Scenario, scenario, path).fault, 1):
        for name in entry.nodes or []:
            if name not in index_of:
                raise UserError(
                    f"{path}: fault[{number}].nodes: no node is named {name!r}; "
                    f"names run from {names[0]} to {names[-1]}"
                )
        nodes = [index_of[name] for name in entry.nodes or []]
        if entry.fraction:
            nodes = shuffled[: max(round(entry.fraction * len(names)), 1)]
        faults.append(entry.fault(nodes))
    return sorted(faults, key=lambda fault: fault.at)
