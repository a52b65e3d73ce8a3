"""Finding a case by its built-in name or its file."""

import importlib
from pathlib import Path

from launcher.grid import DEFAULT_TOLERANCE
from launcher.grid.case import Case
from launcher.grid.flow import Grid
from launcher.grid.naming import with_line_table, with_own_names
from launcher.grid.readers.archives import MAX_CASE_BYTES as MAX_CASE_BYTES
from launcher.grid.readers.archives import format_of_members, members_of
from launcher.grid.readers.formats import MAT_FILE, MATPOWER, PANDAPOWER, PSSE
from launcher.grid.readers.matpower import parse_case
from launcher.grid.readers.matpower_fields import read_mat
from launcher.grid.readers.psse.read import read_psse
from node.errors import UserError, needs_extra
from node.system.text import decode, read_bytes

_SIZES = (9, 14, 24, 30, 39, 57, 118, 300)
BUILT_IN = {f"ieee{size}": f"case{size}" for size in _SIZES} | {"ieee24": "case24_ieee_rts"}


def load_grid(
    name: str,
    tolerance: float = DEFAULT_TOLERANCE,
    lines: Path | None = None,
    own_names: bool = False,
) -> Grid:
    """`lines` is a table of names and ratings. `own_names` takes a MATPOWER case's labels."""
    case = _find_case(name)
    case = with_own_names(case) if own_names else case
    return Grid(with_line_table(case, lines) if lines else case, tolerance)


def _find_case(name: str) -> Case:
    module = BUILT_IN.get(name.lower())
    if module:
        data = getattr(importlib.import_module(f"pypower.{module}"), module)()
        bus, gen, branch = (data[key].astype(float) for key in ("bus", "gen", "branch"))
        return Case(name, data["baseMVA"], bus, gen, branch)
    if not Path(name).exists():
        raise UserError(f"{name}: no such file, nor a built-in case ({', '.join(BUILT_IN)})")
    return _read_case(Path(name))


def _read_case(path: Path) -> Case:
    members = members_of(path, b"" if path.is_dir() else read_bytes(path, MAX_CASE_BYTES))
    kind, data = format_of_members(members, path), members[0].data
    if kind is MATPOWER:
        return parse_case(decode(data, path, fallback=True), str(path))
    if kind is MAT_FILE:
        return read_mat(data, str(path))
    if kind is PSSE:
        return read_psse(decode(data, path, fallback=True), str(path))
    if kind is PANDAPOWER:
        with needs_extra(f"{path}: a pandapower model"):
            from launcher.grid.readers.pandapower_json import read_pandapower
        return read_pandapower(decode(data, path, fallback=True), str(path))
    with needs_extra(f"{path}: a {kind.name} model"):
        from launcher.grid.readers.powsybl import read_members

    return read_members(members, str(path), kind)
