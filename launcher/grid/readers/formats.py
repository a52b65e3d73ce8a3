"""Telling which program wrote a grid file."""

import re
from pathlib import Path
from typing import NamedTuple

from node.errors import UserError

_HEAD_BYTES = 8192
_MATPOWER_TEXT = re.compile(rb"\w\.bus\s*=")


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]  # the first is the one that pypowsybl goes by
    head: bytes | None = None  # a pattern near the start of the file
    advice: str | None = None  # if we do not read it


MATPOWER = Format("MATPOWER", (".m",))
MAT_FILE = Format("MATPOWER", (".mat",), rb"\AMATLAB \d")
CGMES = Format("CGMES", (".xml", ".zip"), rb"<rdf:RDF")
_PYPSA = Format(
    "PyPSA", (".nc", ".h5", ".hdf5"), rb"\A(\x89HDF|CDF[\x01\x02])",
    "write its buses, generators, lines and transformers as a MATPOWER case",
)  # fmt: skip
_EXPORT = "export it from there as a PSS/E .raw file"
_KNOWN = (
    MAT_FILE,
    Format("XIIDM", (".xiidm", ".iidm"), rb"<iidm:network"),
    Format("JIIDM", (".jiidm",)),
    Format("BIIDM", (".biidm",)),
    CGMES,
    Format("UCTE-DEF", (".uct", ".ucte"), rb"\A(\xef\xbb\xbf)?##C "),
    Format("PSS/E", (".raw",), rb"\A(\xef\xbb\xbf)?(@!.*\n)*\s*0\s*,\s*[\d.]+\s*,\s*\d\d\b"),
    Format("PSS/E", (".rawx",)),
    Format(
        "pandapower", (".p", ".pkl"), rb"pandapower(Net|\.auxiliary)",
        'convert it there with to_mpc(net, "grid.mat", init="flat")',
    ),
    _PYPSA,
    Format("PSS/E binary", (".sav",), None, _EXPORT),
    Format("PowerFactory", (".pfd", ".dgs"), None, f"{_EXPORT}, or as CGMES"),
    Format("PowerWorld", (".pwb", ".aux"), None, _EXPORT),
    Format("PSLF", (".epc",), None, _EXPORT),
)  # fmt: skip


def format_of(path: Path, data: bytes) -> Format:
    """By content first, since files get renamed. A folder has no `data`."""
    if path.is_dir():
        found = _PYPSA if (path / "buses.csv").exists() else CGMES
    elif _MATPOWER_TEXT.search(data):
        found = MATPOWER
    else:
        by_head = (
            each for each in _KNOWN if each.head and re.search(each.head, data[:_HEAD_BYTES])
        )
        by_name = (each for each in _KNOWN if path.suffix.lower() in each.suffixes)
        found = next(by_head, None) or next(by_name, MATPOWER)
    if found.advice:
        raise UserError(
            f"{path}: a {found.name} model, which gridfly does not read; {found.advice}"
        )
    return found
