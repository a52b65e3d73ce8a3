"""A strict reader for MATPOWER case files: every statement is carried out or refused."""

import re
from collections.abc import Iterator

import numpy as np

from launcher.grid import arithmetic
from launcher.grid.arithmetic import Scope, Unsupported
from launcher.grid.case import Case, Matrix
from launcher.grid.statements import CONTINUED, SourceError, Statement, statements
from node.errors import UserError

_FUNCTION = re.compile(r"function\s+(\w+)\s*=\s*[\w-]+\s*(\(\s*\))?")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[Ii]nf|NaN)", re.ASCII)
_TEXT_OR_CELLS = re.compile(r"'[^\n]*'|\"[^\n]*\"|\{.*\}", re.DOTALL)
_FIELDS = ("baseMVA", "bus", "gen", "branch")
# What MATPOWER's idx_* functions return, in their order: mostly column numbers.
_INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
}
_DC_LINE_STATUS = 2


def parse_case(source: str, origin: str) -> Case:
    scope: Scope = {}
    struct = "mpc"
    try:
        listed = list(statements(source))
        if listed and (function := _FUNCTION.fullmatch(listed[0].text)):
            struct, listed = function[1], listed[1:]
        while listed and listed[-1].text in ("end", "return"):
            listed.pop()
        for statement in listed:
            _carry_out(statement, struct, scope)
    except SourceError as error:
        raise UserError(f"{origin}: {error}") from None
    for field in _FIELDS:
        if f"{struct}.{field}" not in scope:
            raise UserError(f"{origin}: {struct}.{field} is missing; is this a MATPOWER case?")
    base_mva, bus, gen, branch = (scope[f"{struct}.{field}"] for field in _FIELDS)
    if base_mva.size != 1:
        raise UserError(f"{origin}: {struct}.baseMVA must be one number")
    dc_lines = scope.get(f"{struct}.dcline", np.empty((0, 0)))
    notes = []
    if in_service := np.count_nonzero(dc_lines[:, _DC_LINE_STATUS : _DC_LINE_STATUS + 1]):
        notes.append(f"{in_service} HVDC lines carry nothing here, as in MATPOWER by default")
    return Case(origin, base_mva.item(), bus, gen, branch, tuple(notes))


def _carry_out(statement: Statement, struct: str, scope: Scope) -> None:
    target, equals, value = (part.strip() for part in statement.text.partition("="))
    try:
        if not equals or target == struct:
            raise Unsupported
        if value in _INDEX_FUNCTIONS and re.fullmatch(r"\[[\w\s,]*\]", target):
            for name, index in zip(
                re.findall(r"\w+", target), _INDEX_FUNCTIONS[value], strict=False
            ):
                scope[name] = np.array([[float(index)]])
        elif _TEXT_OR_CELLS.fullmatch(value) and re.fullmatch(r"[\w.]+", target):
            if target == f"{struct}.version" and value[1:-1] != "2":
                raise SourceError(statement.line, "only version 2 of the case format is read")
            scope.pop(target, None)  # names and labels; no flow depends on them
        elif re.fullmatch(r"\[[^\[\]]*\]", value):
            matrix = _matrix(statement, scope)
            if re.fullmatch(rf"{struct}(\.\w+)+", target):
                scope[target] = matrix
            else:
                arithmetic.assign(target, matrix, scope)
        else:
            arithmetic.assign(target, arithmetic.evaluate(value, scope), scope)
    except Unsupported:
        shown = " ".join(statement.text.split())[:60]
        raise SourceError(
            statement.line,
            f"cannot carry out {shown!r}, which may change the data; "
            "load the case in MATPOWER and write it out again with savecase",
        ) from None


def _matrix(statement: Statement, scope: Scope) -> Matrix:
    rows: list[list[float]] = []
    for line, cells in _rows(statement):
        if rows and len(cells) != len(rows[0]):
            raise SourceError(line, f"{len(cells)} cells, but the first row has {len(rows[0])}")
        rows.append([_cell(cell, line, scope) for cell in cells])
    return np.array(rows) if rows else np.empty((0, 0))


def _rows(statement: Statement) -> Iterator[tuple[int, list[str]]]:
    body = statement.text[statement.text.rindex("[") + 1 : -1]
    line = statement.line
    for text in body.split("\n"):
        for row in text.split(";"):
            if re.search(r"(^|,)\s*,", row):
                raise SourceError(line, "a cell is empty")
            if cells := row.replace(",", " ").split():
                yield line, cells
        line += 1 + text.count(CONTINUED)


def _cell(text: str, line: int, scope: Scope) -> float:
    if _NUMBER.fullmatch(text):
        return float(text)
    try:
        value = arithmetic.evaluate(text, scope)
        if value.size == 1:
            return float(value.item())
    except Unsupported:
        pass
    raise SourceError(line, f"the cell {text[:40]!r} is not a number or arithmetic without spaces")
