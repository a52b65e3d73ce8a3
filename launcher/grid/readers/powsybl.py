"""CGMES, UCTE-DEF and IIDM files, which pypowsybl reads."""

import contextlib
import io
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from launcher.grid.case import Case
from launcher.grid.flow import Grid
from launcher.grid.readers.archives import Member, members_of
from launcher.grid.readers.cgmes import check_profiles, dropped_power
from launcher.grid.readers.formats import CGMES, UCTE, XIIDM, Format
from launcher.grid.readers.powsybl_case import Conversion
from launcher.grid.readers.powsybl_solution import Solution
from node.errors import UserError
from node.system.text import decode

logging.getLogger("pypowsybl").setLevel(logging.ERROR)  # it warns of its own extras on import
logging.getLogger("powsybl").setLevel(logging.CRITICAL)

with warnings.catch_warnings(action="ignore"):  # those of Grid2Op, which it imports if it can
    import pypowsybl

_AGREEMENT_MW = 0.01
# By block, the columns at which a record may stop. From the last on, it may stop anywhere.
_WHOLE_AT = {"L": (44, 51), "T": (69, 76), "R": (19, 32, 38, 57, 63, 68)}
_VERSIONS = ("2003.09.01", "2007.05.01")


def read_model(path: Path, data: bytes, kind: Format) -> Case:
    return read_members(members_of(path, data), str(path), kind)


def read_members(members: Sequence[Member], origin: str, kind: Format) -> Case:
    notes = []
    if kind in (CGMES, XIIDM):
        for member in members:
            _check_xml(member, origin)
    if kind is CGMES:
        notes = check_profiles(members, origin)
    else:
        data = members[0].data
        if kind is UCTE:
            data = checked_ucte(decode(data, origin, fallback=True), origin).encode()
        members = [Member(f"grid{kind.suffixes[0]}", data)]
    try:
        with _without_java_warnings():
            network = pypowsybl.network.load_from_binary_buffers([_zipped(members)])
    except (pypowsybl.PyPowsyblError, UnicodeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise UserError(f"{origin}: pypowsybl cannot read it as {kind.name}: {cause}") from None
    if kind is CGMES:
        notes += dropped_power(members, network.get_identifiables().index)
    case = case_from(network, origin)
    return replace(case, notes=(*notes, *case.notes))


def case_from(network: Any, origin: str) -> Case:
    """Our flows are checked against pypowsybl's, so that nothing is left out unnoticed."""
    saved = Solution(network)
    slacks = _solve(network)
    conversion = Conversion(network, origin, slacks, saved)
    case = conversion.case()
    doubts = (
        _doubts(Grid(case), conversion)
        if slacks
        else ["pypowsybl finds no DC flow to check ours by"]
    )
    return replace(case, notes=(*case.notes, *doubts))


def _check_xml(member: Member, origin: str) -> None:
    place = origin if origin.endswith(member.name) else f"{origin}: {member.name}"
    parser, cause = expat.ParserCreate(namespace_separator=" "), "is not valid XML"
    try:
        parser.Parse(member.data, False)
        cause = "is cut short"
        parser.Parse(b"", True)
    except (expat.ExpatError, ValueError, LookupError) as error:  # the last two for an encoding
        raise UserError(f"{place}: {cause}: {error}") from None


def _zipped(members: Sequence[Member]) -> io.BytesIO:
    names = [member.name for member in members]
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for number, (name, data) in enumerate(members):
            archive.writestr(f"{number}_{name}" if names.count(name) > 1 else name, data)
    return io.BytesIO(packed.getvalue())


def _solve(network: Any) -> list[str]:
    """The slack bus of each island. HVDC converters get their power from this too."""
    flow = pypowsybl.loadflow
    every_island = flow.ComponentMode.ALL_CONNECTED
    parameters = flow.Parameters(distributed_slack=False, component_mode=every_island)
    with contextlib.suppress(pypowsybl.PyPowsyblError), _without_java_warnings():
        islands = flow.run_dc(network, parameters)
        return [slack.id for island in islands for slack in island.slack_bus_results]
    return []


@contextlib.contextmanager
def _without_java_warnings() -> Iterator[None]:
    """From 1.17 on, its runtime writes four lines to descriptor 2 as it loads a native library."""
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def _doubts(grid: Grid, conversion: Conversion) -> Iterator[str]:
    gaps = np.nan_to_num(abs(grid.base_flows - conversion.their_flows()))
    if gaps.max() > _AGREEMENT_MW:
        yield (
            f"our flows differ from pypowsybl's by up to {gaps.max():.2f} MW, on "
            f"{grid.line_ids[gaps.argmax()]}; look there for equipment that one of the two omits, "
            "or a reactance of next to none"
        )


def checked_ucte(text: str, origin: str) -> str:
    """Without the blank lines and end marks that editors add."""
    lines = text.rstrip("\x1a").split("\n")
    blocks = [line for line in lines if line.startswith("##")]
    version = re.match(r"##C +(\S+)", blocks[0]) if blocks else None
    if version and version[1] not in _VERSIONS and len(blocks) > 1:
        raise UserError(
            f"{origin}: UCTE-DEF version {version[1][:20]}, and gridfly reads "
            f"{' and '.join(_VERSIONS)}"
        )
    kinds = ["".join(line[2:].split()[:1]) for line in blocks]
    ending = f"it ends at line {len(lines) - (not lines[-1])}"
    if not {"L", "T"}.intersection(kinds):
        raise UserError(f"{origin}: is cut short, or is not UCTE-DEF: {ending}, with no ##L block")
    stops, last = _WHOLE_AT.get(kinds[-1], (0,)), lines[-1].rstrip()
    if last and last not in blocks and len(last) < stops[-1] and len(last) not in stops:
        raise UserError(f"{origin}: is cut short: {ending}, within a record")
    return "".join(f"{line}\n" for line in lines if line.strip())
