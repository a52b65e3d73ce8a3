"""Telling which program wrote a grid file."""

import contextlib
import re
from pathlib import Path, PurePath
from typing import NamedTuple

from node.errors import UserError
from node.system.text import decode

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
XIIDM = Format("XIIDM", (".xiidm", ".iidm"), rb"<(\w+:)?network\s[^>]*/schema/iidm/")
UCTE = Format("UCTE-DEF", (".uct", ".ucte"), rb"\A\s*##C\b")
PSSE = Format(
    "PSS/E", (".raw", ".rawx"),
    rb'\A\s*(@!.*\n\s*)*0[ \t]*[ \t,][ \t]*[\d.]+([ \t,]+\d\d\b|\s*/ *PSS)|"caseid"\s*:',
)  # fmt: skip
PANDAPOWER = Format("pandapower", (), rb'\A\s*\{[^{]*"pandapower(Net|\.auxiliary)')
# Its export to MATPOWER folds parallel circuits into one, and may lose ratings and DC lines.
PANDAPOWER_ADVICE = 'in pandapower, run to_json(net, "grid.json"), and give gridfly that file'
_PYPSA = Format(
    "PyPSA", (".nc", ".h5", ".hdf5"), rb"\A(\x89HDF|CDF[\x01\x02])",
    "write its buses, generators, lines and transformers as a MATPOWER case",
)  # fmt: skip
_EXPORT = "export it from there as a PSS/E .raw file"
_KNOWN = (
    MAT_FILE,
    XIIDM,
    Format("JIIDM", (".jiidm",)),
    Format("BIIDM", (".biidm",)),
    CGMES,
    UCTE,
    PSSE,
    PANDAPOWER,
    Format("pickled pandapower", (".p", ".pkl"), rb"pandapower(Net|\.aux)", PANDAPOWER_ADVICE),
    _PYPSA,
    Format("PSS/E binary", (".sav",), None, _EXPORT),
    Format("PowerFactory", (".pfd", ".dgs"), None, f"{_EXPORT}, or as CGMES"),
    Format("PowerWorld", (".pwb", ".aux"), None, _EXPORT),
    Format("PSLF", (".epc",), None, _EXPORT),
    Format(
        "tar, 7z, RAR or zstd", (".tar", ".7z", ".rar", ".zst"),
        rb"(?s)\A(.{257}ustar|7z\xbc\xaf|Rar!)", "unpack it first",
    ),
)  # fmt: skip


def format_of(path: Path, data: bytes) -> Format:
    """By content first, since files get renamed. A folder has no `data`."""
    if path.is_dir():
        found = _PYPSA if (path / "buses.csv").exists() else CGMES
    else:
        found = format_by_content(data) or format_by_name(path.name) or MATPOWER
    return readable(found, path)


def readable(kind: Format, origin: object) -> Format:
    if kind.advice:
        raise UserError(
            f"{origin}: a {kind.name} model, which gridfly does not read; {kind.advice}"
        )
    return kind


def format_by_content(data: bytes) -> Format | None:
    if _MATPOWER_TEXT.search(data) and b"\0" not in data[:_HEAD_BYTES]:
        return MATPOWER
    heads = [data[:_HEAD_BYTES]]
    with contextlib.suppress(UserError):  # not text
        heads.append(decode(heads[0], "", fallback=True).encode())
    return next((x for x in _KNOWN if x.head and any(re.search(x.head, y) for y in heads)), None)


def format_by_name(name: str) -> Format | None:
    suffix = PurePath(name).suffix.lower()
    return next((each for each in (MATPOWER, *_KNOWN) if suffix in each.suffixes), None)
