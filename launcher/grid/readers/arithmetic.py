"""The little MATLAB arithmetic that case files use to convert their units.

Anything else raises Unsupported, so that no statement is skipped or half understood.
"""

import ast
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from launcher.grid.case import Matrix

Scope = dict[str, Matrix]

_LONGEST = 500
_ALL = "ALL__"
_ALLOWED = re.compile(r"[\w\s.,:+\-*/^()\[\]]*", re.ASCII)
# Python reads these differently from MATLAB, or MATLAB not at all.
_TREACHEROUS = re.compile(r"\*\*|//|\^[^*/]*\^|\d_\d|\b0[xob]|\.\s*[*/^]")
_CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": 1.0,
    "false": 0.0,
}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos,
}  # fmt: skip
_OPERATORS: dict[type, Callable[[Matrix, Matrix], Matrix]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power,
}  # fmt: skip


class Unsupported(Exception):
    pass


def evaluate(text: str, scope: Scope) -> Matrix:
    with np.errstate(all="ignore"):
        return _value(_parse(text), scope)


def assign(target: str, value: Matrix, scope: Scope) -> None:
    match _parse(target):
        case ast.Call(func=name, args=[rows, columns], keywords=[]):
            matrix = _value(name, scope)
            cells = _cells(matrix, rows, columns, scope)
            if value.size != 1 and value.shape != matrix[cells].shape:
                raise Unsupported
            matrix[cells] = value
        case ast.Name() | ast.Attribute(value=ast.Name()) as name:
            scope[ast.unparse(name)] = value.copy()
        case _:
            raise Unsupported


def _parse(text: str) -> ast.expr:
    if len(text) > _LONGEST or not _ALLOWED.fullmatch(text) or _TREACHEROUS.search(text):
        raise Unsupported
    python = re.sub(r"\[[^\]]*\]", _with_commas, " ".join(text.split()))
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(python.replace("^", "**").replace(":", _ALL), mode="eval").body
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        raise Unsupported from None


def _with_commas(row: re.Match[str]) -> str:
    # Inside brackets, "a -b" is two cells, so only plain names and numbers are taken.
    cells = row[0][1:-1].replace(",", " ").split()
    if not all(re.fullmatch(r"\w+", cell) for cell in cells):
        raise Unsupported
    return f"[{','.join(cells)}]"


def _value(node: ast.expr, scope: Scope) -> Matrix:
    match node:
        case ast.Constant(value=number) if type(number) in (int, float):
            return np.array([[float(str(number))]])
        case ast.Name() | ast.Attribute() if ast.unparse(node) in scope:
            return scope[ast.unparse(node)]
        case ast.Name(id=name) if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        case ast.List(elts=cells) if cells:
            values = [_value(cell, scope) for cell in cells]
            if all(value.size == 1 for value in values):
                return np.hstack(values)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _value(operand, scope) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            a, b = _value(left, scope), _value(right, scope)
            if _is_elementwise(operator, a, b):
                return _OPERATORS[type(operator)](a, b)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            if name in _FUNCTIONS and name not in scope:
                return _FUNCTIONS[name](_value(argument, scope))
        case ast.Call(func=name_node, args=[rows, columns], keywords=[]):
            matrix = _value(name_node, scope)
            selected: Matrix = matrix[_cells(matrix, rows, columns, scope)]
            return selected
    raise Unsupported


def _is_elementwise(operator: ast.operator, a: Matrix, b: Matrix) -> bool:
    """Between matrices, MATLAB's * / ^ are linear algebra."""
    match operator:
        case ast.Pow():
            return a.size == b.size == 1
        case ast.Div():
            return b.size == 1
        case ast.Mult():
            return 1 in (a.size, b.size)
    return 1 in (a.size, b.size) or a.shape == b.shape


def _cells(matrix: Matrix, rows: ast.expr, columns: ast.expr, scope: Scope) -> Any:
    axes = []
    for node, size in zip((rows, columns), matrix.shape, strict=True):
        if isinstance(node, ast.Name) and node.id == _ALL:
            axes.append(np.arange(size))
            continue
        with np.errstate(all="ignore"):
            positions = _value(node, scope).ravel()
        if len(positions) > size or not np.isin(positions, np.arange(1, size + 1)).all():
            raise Unsupported
        axes.append(positions.astype(np.int64) - 1)
    return np.ix_(*axes)
