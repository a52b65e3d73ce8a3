"""Running `topology` again."""

import pytest
import tomli_w

from launcher.fleet.topology import load_topology
from tests.support.shared import shared
from tests.support.sites import COAST, Site, call

LINE_2_3, LINE_3_4 = "  2 3 0 0.15 0 115 0 0 0 0 1;\n", "  3 4 0 0.05 0  30 0 0 0 0 1;\n"
TALLY = "--set", "estimator=tally", "--set", "stress_threshold=0.1", "--add-links"


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, COAST, *TALLY).commission()


def changed(site, *replacements, case=COAST):
    text = case.read_text()
    for old, new in replacements:
        assert text.count(old) == 1
        text = text.replace(old, new)
    (site.folder / "next.m").write_text(text)
    return site.topology(site.folder / "next.m")


def test_with_no_change_the_sheets_are_not_touched_and_the_settings_stay(site):
    before = [site.file(kind).read_bytes() for kind in ("stations", "points")], site.deploy()
    site.topology(COAST)
    assert ([site.file(x).read_bytes() for x in ("stations", "points")], site.deploy()) == before
    assert site.kept() == []


def test_a_topology_that_nobody_has_worked_on_is_written_afresh(tmp_path):
    site = Site(tmp_path, COAST, *TALLY)
    site.topology("ieee9")
    assert (site.data()["mesh"]["estimator"], len(site.rows("stations"))) == ("sums", 10)
    assert {row["state"] for row in site.rows("points")} == {""} and site.kept() == []


def test_a_limit_follows_the_model_unless_the_user_has_set_it(site):
    site.set("bus3", "3-4", limit_mw="28", note="=winter")
    said = changed(site, (LINE_3_4, LINE_3_4.replace("30", "45")))
    assert [site.row(bus, "3-4")["limit_mw"] for bus in ("bus3", "bus4")] == ["28", "45"]
    assert "3-4 from 30 to 45 MW" in said and "your limit_mw of 28 stays" in said
    assert site.row("bus3", "3-4")["note"] == "'=winter"


def test_what_went_stays_in_the_sheets_and_is_used_again_when_it_comes_back(site):
    before = site.deploy()
    said = changed(site, (LINE_3_4, ""), ("  4 1  10 0 0 0 1 1 0 110;\n", ""))
    assert "1 station(s) went: bus4" in said and "1 line(s) went: 3-4" in said
    assert (site.row("bus4")["state"], site.row("bus3", "3-4")["state"]) == ("gone", "gone")
    assert [x.id for x in site.deploy()["bus3"].source.points] == ["1-3", "2-3"]
    assert "no longer in the topology: bus4" in site.said
    assert "1 station(s) came: bus4" in site.topology(COAST, "--add-links")
    assert {x: y.source for x, y in site.deploy().items()} == {
        x: y.source for x, y in before.items()
    }


def test_a_line_that_is_only_switched_off_in_the_model_is_still_read(site):
    before = site.deploy()
    for _ in range(2):
        changed(site, (LINE_2_3, LINE_2_3.replace("1;", "0;")))
        after = site.deploy()["bus2"]
        assert (after.source, after.far_ends) == (before["bus2"].source, before["bus2"].far_ends)
        assert set(before["bus2"].neighbours) == set(after.neighbours)


def test_a_sheet_with_decimal_commas_keeps_them(tmp_path):
    site = Site(tmp_path, COAST, "--decimal", ",")
    text = site.file("points").read_text().replace("30;;;;", "30;7;0,5;;")
    site.file("points").write_text(text)
    changed(site, (LINE_3_4, LINE_3_4.replace("30", "31.125")))
    assert "bus4;'3-4;bus3;31,1250;7;0,5;;" in site.file("points").read_text()


def test_edits_to_the_topology_itself_are_kept_with_a_copy(tmp_path):
    site = Site(tmp_path)
    data = site.data()
    one, two = data["node"][:2]
    del one["lines"]
    one |= {"address": "a.example:1", "source": {"kind": "push"}, "neighbours": ["bus2", "hub"]}
    two["disclose"], data["mesh"]["ttl"] = False, 99
    data["node"].append({"name": "hub", "neighbours": ["bus4"]})
    site.toml.write_text(edited := tomli_w.dumps(data))
    said = changed(site, (LINE_3_4, LINE_3_4 + "  1 4 0 0.1 0 50 0 0 0 0 1;\n"))
    now = load_topology(site.toml)
    one, two = now.nodes[:2]
    assert (one.address, one.source.kind, two.disclose, now.mesh.ttl) == (
        "a.example:1",
        "push",
        False,
        99,
    )
    assert [now.names[x] for x in now.graph.neighbours[0]] == ["bus2", "bus4", "hub"]
    assert "bus1 has a source" in said and "add 1-4 to it" in said
    assert [file.read_text() for file in site.kept()] == [edited]


def test_a_second_run_on_an_edited_topology_still_keeps_the_edits(tmp_path):
    site = Site(tmp_path)
    site.toml.write_text(site.toml.read_text().replace('"bus4"\n', '"bus4"\naddress = "a:1"\n'))
    for _ in range(2):
        site.topology(COAST)
        assert load_topology(site.toml).nodes[3].address == "a:1"


@pytest.mark.slow
def test_500_stations_are_commissioned_from_two_sheets_and_survive_a_changed_model(tmp_path):
    case = shared("cases/pglib_opf_case500_goc.m")
    site = Site(tmp_path, case, *TALLY)
    untouched = site.toml.read_bytes()
    site.fill("points", lambda row, _: {"limit_mw": row["limit_mw"] or "900"})  # the unrated ones
    before = site.commission().deploy()
    assert len(before) == 500 and site.toml.read_bytes() == untouched
    assert all(x.source.kind == "iec104" and x.far_ends for x in before.values())
    assert call("check", *(tmp_path / "hosts").glob("*.toml")).count(": valid") == 500

    written = site.rows("stations"), site.rows("points")
    head, branches = case.read_text().split("mpc.branch = [\n")
    first, rest = branches.split("\n", 1)
    a, b, *others = first.split()
    (tmp_path / "next.m").write_text(f"{head}mpc.branch = [\n{a} 499 {' '.join(others)}\n{rest}")
    said = site.topology(tmp_path / "next.m")
    assert f"1 line(s) came: {a}-499" in said and f"1 line(s) went: {a}-{b}" in said
    for kind, rows in zip(("stations", "points"), written, strict=True):
        now = [row for row in site.rows(kind) if row["state"] != "new"]
        assert [{k: v.lstrip("'") for k, v in row.items() if k != "state"} for row in now] == [
            {k: v.lstrip("'") for k, v in row.items() if k != "state"} for row in rows
        ]
    site.fill("points", lambda row, _: {"address": "9"} if row["state"] == "new" else {})
    after = site.deploy()
    moved = {name for name in before if before[name].source != after[name].source}
    assert moved == {f"bus{a}", f"bus{b}", "bus499"}
    assert after["bus7"].mesh.stress_threshold == 0.1
