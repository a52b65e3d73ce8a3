"""A MATPOWER case in MATLAB's binary format."""

import io
import warnings
from typing import Any

import numpy as np
from scipy.io import loadmat

from launcher.grid.case import Case
from launcher.grid.readers.matpower_fields import case_of
from node.errors import UserError


def read_mat(data: bytes, origin: str) -> Case:
    if data.startswith(b"MATLAB 7.3"):
        raise UserError(f"{origin}: a .mat file of version 7.3; save it again with save -v7")
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data))
    except Exception as error:  # scipy raises many kinds for a damaged file
        raise UserError(f"{origin}: not a whole .mat file: {error}") from None
    cases = {name: value for name, value in variables.items() if _is_case(value)}
    if len(cases) > 1:
        raise UserError(f"{origin}: holds several cases ({', '.join(cases)}); save one alone")
    for name, struct in cases.items():
        return case_of(
            _matrices({key: struct[key].item() for key in struct.dtype.names}), origin, name
        )
    return case_of(_matrices(variables), origin)  # older files hold the matrices side by side


def _is_case(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())


def _matrices(fields: dict[str, Any]) -> dict[str, Any]:
    """Whatever is not a matrix of numbers becomes an empty one."""
    return {
        name: value.real.astype(float)
        if isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biufc"
        else np.empty((0, 0))
        for name, value in fields.items()
    }
