"""New flows in an old layout give just what reading the whole file would."""

from hypothesis import example, given, settings
from hypothesis import strategies as st

from node.errors import UserError
from node.sources.tables.layout import Layout
from node.sources.tables.refilling import Refilling
from node.sources.tables.table_values import salvage_snapshot

LAYOUTS = [
    "line,flow,limit\na,{},100\nb,{},50\n",
    "Station quay\n\nlimit_mva, flow (MW), name\n50, {}, 1\n1.500, {}, 0\n",
    "line,flow_kw,limit_kw\na,{},100\nb,{},50\n",
    "line,flow,limit,status\na,{},100,open\nb,{},50,good\n",
    "line,flow,limit\na,100,{}\nb,{},50",
    "line;flow;limit;note\na;{0};1.500;x,{0},y\nb;{1};50;x,{1},y\n",
    '[{{"line": "a", "flow": {}, "limit": 100}},\n{{"line": "b", "flow": {}, "limit": 50}}]',
]
CELLS = st.sampled_from(["0", "1", "50", "-1.234", "2e1", "1e9", "50 MW", "1,5", "", "-", "nan"])


def outcome(parse, text):
    try:
        found = parse(text)
    except UserError as error:
        return str(error)
    return {name: (x.row.place, *x[1:]) for name, x in found.entries.items()}, str(found.failure)


@settings(max_examples=300)
@example("line,limit,flow\na,{},{}\n", [("50", "50"), ("1", "50")], None)
@example("line,limit,flow\na,{},{}\n", [("50", "50 MW"), ("1", "50 MW")], None)
@example("line;flow;limit;note\na;{};90;x,{},y\n", [("50", "50"), ("50", "1")], None)
@example(LAYOUTS[3], [("0", "1"), ("1", "1")], None)
@example(LAYOUTS[2], [("0", "0"), ("1", "1")], None)
@example(LAYOUTS[0], [("1", "1"), ("-1.234", "1")], ",")
@given(
    st.sampled_from(LAYOUTS),
    st.lists(st.tuples(CELLS, CELLS), min_size=2, max_size=6),
    st.sampled_from([None, ","]),
)
def test_any_run_of_files_reads_as_each_would_alone(layout, flows, decimal):
    def parse(text):
        return salvage_snapshot(text, "f", Layout(decimal=decimal), ())

    refilling = Refilling(parse, decimal)
    for text in (layout.format(*each) for each in flows):
        assert outcome(refilling, text) == outcome(parse, text)


def test_only_a_new_layout_is_parsed():
    parsed = []

    def parse(text):
        parsed.append(text)
        return salvage_snapshot(text, "f", Layout(), ())

    refilling = Refilling(parse, None)
    texts = [LAYOUTS[0].format(1, 2), LAYOUTS[0].format(3, 4), "line,flow,limit\na,5,90\nb,6,50\n"]
    assert [refilling(each).entries["a"][1:3] for each in texts] == [(1, 100), (3, 100), (5, 90)]
    assert parsed == texts[::2]
