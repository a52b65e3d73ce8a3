"""A strict reader for MATPOWER case files: every statement is carried out or refused."""

import re
from collections.abc import Iterator

import numpy as np

from launcher.grid.case import Case, Matrix
from launcher.grid.readers import arithmetic
from launcher.grid.readers.arithmetic import Scope, Unsupported
from launcher.grid.readers.matpower_fields import case_of, with_labels
from launcher.grid.readers.statements import CONTINUED, SourceError, Statement, statements, taken
from node.errors import UserError

_FUNCTION = re.compile(r"function\s+(\w+)\s*=\s*[\w-]+\s*(\(\s*\))?")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[Ii]nf|NaN)", re.ASCII)
_TEXT_OR_CELLS = re.compile(r"'[^\n]*'|\"[^\n]*\"|\{.*\}", re.DOTALL)
_QUOTED = re.compile(r"'((?:[^'\n]|'')*)'|\"([^\"\n]*)\"")
# MATPOWER's names for bus types and columns, each list counting from 1.
_BUS_TYPES = "PQ PV REF NONE"
_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q "
    "MU_VMAX MU_VMIN",
    "brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
    "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "cost": "MODEL STARTUP SHUTDOWN NCOST COST",
}
_COST_MODELS = "PW_LINEAR POLYNOMIAL"
# What MATPOWER's idx_* functions return, in their order: mostly column numbers.
_INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}


def parse_case(source: str, origin: str) -> Case:
    scope: Scope = {}
    labels: dict[str, list[str]] = {}
    struct = "mpc"
    try:
        listed = list(statements(source))
        if listed and (function := _FUNCTION.fullmatch(listed[0].text)):
            struct, listed = function[1], listed[1:]
        ending = None
        for statement in taken(iter(listed), scope):
            if statement.text in ("end", "return"):
                ending = ending or statement
            elif ending:
                raise ending.refusal()
            else:
                _carry_out(statement, struct, scope, labels)
    except SourceError as error:
        raise UserError(f"{origin}: {error}") from None
    prefix = f"{struct}."
    fields = {key.removeprefix(prefix): scope[key] for key in scope if key.startswith(prefix)}
    buses, branches = (labels.get(f"{prefix}{kind}_name", []) for kind in ("bus", "branch"))
    return with_labels(case_of(fields, origin, struct), buses, branches)


def _carry_out(
    statement: Statement, struct: str, scope: Scope, labels: dict[str, list[str]]
) -> None:
    target, equals, value = (part.strip() for part in statement.text.partition("="))
    if statement.text == "define_constants":
        for names in (_BUS_TYPES, _COST_MODELS, *_COLUMNS.values()):
            scope |= {name: np.array([[float(i)]]) for i, name in enumerate(names.split(), 1)}
        return
    try:
        if not equals or target == struct:
            raise Unsupported
        if value in _INDEX_FUNCTIONS and re.fullmatch(r"\[[\w\s,]*\]", target):
            columns = re.findall(r"\w+", target)
            for name, index in zip(columns, _INDEX_FUNCTIONS[value], strict=False):
                scope[name] = np.array([[float(index)]])
        elif _TEXT_OR_CELLS.fullmatch(value) and re.fullmatch(r"[\w.]+", target):
            if target == f"{struct}.version" and value[1:-1] != "2":
                raise SourceError(statement.line, "only version 2 of the case format is read")
            scope.pop(target, None)  # names and labels; no flow depends on them
            labels[target] = [x.replace("''", "'") or y for x, y in _QUOTED.findall(value)]
        elif re.fullmatch(r"\[[^\[\]]*\]", value):
            matrix = _matrix(statement, scope)
            if re.fullmatch(rf"{struct}(\.\w+)+", target):
                scope[target] = matrix
            else:
                arithmetic.assign(target, matrix, scope)
        else:
            arithmetic.assign(target, arithmetic.evaluate(value, scope), scope)
    except Unsupported:
        raise statement.refusal() from None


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
