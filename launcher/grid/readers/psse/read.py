"""A case from a .raw or a .rawx file."""

import json
from collections import defaultdict

from launcher.grid.case import Case
from launcher.grid.readers.model import NetworkModel
from launcher.grid.readers.psse.branches import Branches
from launcher.grid.readers.psse.injections import Injections
from launcher.grid.readers.psse.layouts import TITLES
from launcher.grid.readers.psse.raw import raw_tables
from launcher.grid.readers.psse.records import Record, Tables
from launcher.grid.readers.psse.wiring import TopologyProcessor
from node.errors import UserError

_READ = {*TITLES, "caseid", "ntermdcconv", "subnode", "subswd", "subterm"}


def read_psse(text: str, origin: str) -> Case:
    is_json = text.lstrip().startswith("{")
    tables, notes = (rawx_tables(text, origin), []) if is_json else raw_tables(text, origin)
    heading = tables["caseid"][0]
    if heading.code("ic", 0):
        raise heading.refusal("IC is 1, so it holds changes to another case; save the whole case")
    model = NetworkModel(origin, heading.positive("sbase", 100), notes=notes)
    wiring = TopologyProcessor(tables, model)
    Branches(tables, wiring, model).add_to_model()
    Injections(tables, wiring, model).add_to_model()
    swings = set(model.slacks)
    if any(len(swings.intersection(island)) > 1 for island in model.islands()):
        notes.append("of several swing buses in an island, all but the first keep their output")
    return model.case()


def rawx_tables(text: str, origin: str) -> Tables:
    """The JSON of a .rawx file, as tables."""
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "is cut short: it ends at" if cut else f"is not valid JSON: {error.msg} at"
        raise UserError(f"{origin}: {cause} line {error.lineno}") from None
    except (RecursionError, ValueError):
        document = None
    network = document.get("network") if isinstance(document, dict) else None
    tables: Tables = defaultdict(list)
    for name, table in network.items() if isinstance(network, dict) else ():
        match table:
            case _ if name not in _READ:
                pass
            case {"fields": list(fields), "data": list(data)}:
                rows = data if all(isinstance(row, list) for row in data) else [data]
                for number, row in enumerate(rows, 1):
                    cells = zip(fields, row, strict=False)
                    given = {str(key).lower(): str(x) for key, x in cells if x is not None}
                    tables[name].append(Record(f"{origin}: row {number} of {name}", given))
            case _:
                raise UserError(f"{origin}: its table {name} needs the lists fields and data")
    if not tables["caseid"]:
        raise UserError(f"{origin}: has no network.caseid; is this a PSS/E .rawx file?")
    return tables
