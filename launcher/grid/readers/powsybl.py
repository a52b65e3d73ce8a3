"""PSS/E, CGMES, UCTE-DEF and IIDM files, which pypowsybl reads."""

import contextlib
import io
import logging
import os
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from launcher.grid.case import Case
from launcher.grid.flow import Grid
from launcher.grid.readers.formats import Format
from launcher.grid.readers.powsybl_case import Conversion
from node.errors import UserError
from node.system.text import decode

logging.getLogger("pypowsybl").setLevel(logging.ERROR)  # it warns of its own extras on import
logging.getLogger("powsybl").setLevel(logging.CRITICAL)

import pypowsybl  # noqa: E402

_AGREEMENT_MW = 0.01


def read_model(path: Path, data: bytes, kind: Format) -> Case:
    try:
        network = _network(path, data, kind)
    except (pypowsybl.PyPowsyblError, UnicodeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise UserError(f"{path}: pypowsybl cannot read it as {kind.name}: {cause}") from None
    return case_from(network, str(path))


def case_from(network: Any, origin: str) -> Case:
    """Our flows are checked against pypowsybl's, so that nothing is left out unnoticed."""
    slacks = _solve(network)
    conversion = Conversion(network, origin, slacks)
    case = conversion.case()
    doubts = (
        _doubts(Grid(case), conversion)
        if slacks
        else ["pypowsybl finds no DC flow to check ours by"]
    )
    return replace(case, notes=(*case.notes, *doubts))


def _network(path: Path, data: bytes, kind: Format) -> Any:
    if path.is_dir():
        return pypowsybl.network.load_from_binary_buffers(_archives(path))
    if path.suffix.lower() in kind.suffixes and kind.name not in ("PSS/E", "UCTE-DEF"):
        return pypowsybl.network.load(path)  # which finds CGMES's other profiles beside it
    text = decode(data, path, fallback=True)
    return pypowsybl.network.load_from_string(f"grid{kind.suffixes[0]}", text)


def _archives(folder: Path) -> list[io.BytesIO]:
    """CGMES comes as several profiles, each zipped or not."""
    archives = [file.read_bytes() for file in sorted(folder.rglob("*.zip"))]
    if profiles := sorted(folder.rglob("*.xml")):
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            for file in profiles:
                archive.writestr(file.name, file.read_bytes())
        archives.append(packed.getvalue())
    if not archives:
        raise UserError(f"{folder}: a folder with no CGMES files (.xml or .zip); name a grid file")
    return list(map(io.BytesIO, archives))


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
    """From 1.17 on, its runtime writes four lines to descriptor 2 as it loads its own solver."""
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
            f"{grid.line_ids[gaps.argmax()]}; the model holds equipment that gridfly leaves out"
        )
