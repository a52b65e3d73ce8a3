"""Finding a case by its built-in name or its file."""

import importlib
from pathlib import Path

from launcher.grid import DEFAULT_TOLERANCE
from launcher.grid.case import Case
from launcher.grid.flow import Grid
from launcher.grid.matpower import parse_case
from node.errors import UserError
from node.text import MIB, read_text

MAX_CASE_BYTES = 64 * MIB
BUILT_IN = {
    "ieee9": "case9",
    "ieee14": "case14",
    "ieee24": "case24_ieee_rts",
    "ieee30": "case30",
    "ieee39": "case39",
    "ieee57": "case57",
    "ieee118": "case118",
    "ieee300": "case300",
}


def load_grid(name: str, tolerance: float = DEFAULT_TOLERANCE) -> Grid:
    module = BUILT_IN.get(name.lower())
    if module:
        data = getattr(importlib.import_module(f"pypower.{module}"), module)()
        matrices = (data[key].astype(float) for key in ("bus", "gen", "branch"))
        bus, gen, branch = matrices
        return Grid(Case(name, data["baseMVA"], bus, gen, branch), tolerance)
    if not Path(name).exists():
        raise UserError(f"{name}: no such file, nor a built-in case ({', '.join(BUILT_IN)})")
    return Grid(parse_case(read_text(Path(name), MAX_CASE_BYTES, fallback=True), name), tolerance)
