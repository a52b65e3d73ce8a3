"""A case from a .raw or a .rawx file."""

from launcher.grid.case import Case
from launcher.grid.readers.model import Model
from launcher.grid.readers.psse.branches import Branches
from launcher.grid.readers.psse.injections import Injections
from launcher.grid.readers.psse.raw import raw_tables
from launcher.grid.readers.psse.rawx import rawx_tables
from launcher.grid.readers.psse.wiring import Wiring


def read_psse(text: str, origin: str) -> Case:
    is_json = text.lstrip().startswith("{")
    tables, notes = (rawx_tables(text, origin), []) if is_json else raw_tables(text, origin)
    heading = tables["caseid"][0]
    if heading.code("ic", 0):
        raise heading.refusal("IC is 1, so it holds changes to another case; save the whole case")
    model = Model(origin, heading.positive("sbase", 100), notes=notes)
    wiring = Wiring(tables, model)
    Branches(tables, wiring, model).add_to_model()
    Injections(tables, wiring, model).add_to_model()
    swings = set(model.slacks)
    if any(len(swings.intersection(island)) > 1 for island in model.islands()):
        notes.append("of several swing buses in an island, all but the first keep their output")
    return model.case()
