"""From two sheets to each gateway's config."""

import csv
import io
import shutil

import pytest

from launcher.sheets.cells import as_text, without_mark
from node.errors import UserError
from tests.support.shared import ROOT
from tests.support.sites import COAST, Site, call


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).commission()


def mistakes(site):
    with pytest.raises(UserError) as caught:
        site.deploy()
    assert not (site.folder / "hosts").exists()
    return [line.strip() for line in str(caught.value).splitlines()[1:]]


def test_a_source_keeps_the_models_limits_and_far_ends(site):
    site.set("bus3", "3-4", scale="0.001", sign="-1", breaker_ioa="77")
    config = site.deploy()["bus3"]
    assert (config.listen, config.http.listen, config.lines) == ("10.1.0.5:4700", "*:9470", [])
    assert (config.source.host, config.source.common_address) == ("rtu5.example", 1)
    points = [(x.id, x.limit_mw, x.scale, x.sign, x.breaker_ioa) for x in config.source.points]
    assert points == [("1-3", 150, 1, 1, None), ("2-3", 115, 1, 1, None), ("3-4", 30, 1e-3, -1, 77)]
    assert [(x.node, x.their_lines) for x in config.far_ends] == [
        ("bus1", 2),
        ("bus2", 2),
        ("bus4", 1),
    ]
    assert config.share_flows and "fixed lines" not in site.said


def test_each_kind_takes_the_address_as_its_own_key_and_only_the_defaults_that_suit_it(site):
    site.set("*", "*", table="input", type="int32", address_base="1", no_value="0x80000000 -1")
    site.set("bus1", source="modbus", device="[2001:db8::1]:5020", unit="7")
    site.set("bus2", source="mqtt", tls="WAHR")
    site.set("bus3", source="file", device="/var/lib/scada/flows.csv", **{"columns.flow": "P"})
    site.set("bus4", source="dnp3", outstation_address="10")
    site.set("bus2", "1-2", address="", device="")
    rows = site.rows("points")
    site.save("points", [*rows, {"station": "bus2", "line": "*", "address": "{station}/{line}"}])
    modbus, mqtt, file, dnp3 = (config.source for config in site.deploy().values())
    assert (modbus.host, modbus.port, modbus.unit) == ("2001:db8::1", 5020, 7)
    assert (modbus.points[0].address, modbus.points[0].no_value) == (1003, [1 << 31, -1])
    assert (mqtt.tls, [x.topic for x in mqtt.points]) == (True, ["bus2/1-2", "1006"])
    assert (str(file.path), file.columns.flow) == ("/var/lib/scada/flows.csv", "P")
    assert (file.points[0].tag, file.ignore_other_rows) == ("1007", True)
    assert (dnp3.outstation_address, dnp3.points[0].index) == (10, 1010)


def test_defaults_in_the_topology_lie_under_the_sheets(site):
    shared = 'log_level = "error"\nsource = { kind = "iec104", timeout = 9, common_address = 5 }'
    site.toml.write_text(site.toml.read_text().replace("[mesh]", f"[defaults]\n{shared}\n[mesh]"))
    site.set("bus2", log_level="debug")
    one, two = list(site.deploy().values())[:2]
    assert (one.log_level, two.log_level) == ("error", "debug")
    assert (one.source.timeout, one.source.common_address) == (9, 1)


def test_every_mistake_is_listed_at_once_by_sheet_and_row(site):
    site.set("bus1", address="", source="iec140")
    site.set("bus2", address="10.1.0.5", keep_alive="soon")
    site.set("bus4", device="192168100200", adress="x")
    site.set("bus2", "1-2", sign="2", scale="0")
    site.set("bus2", "2-3", address="")
    site.set("bus3", "1-3", line="01-Mar")
    site.set("bus3", "2-3", limit_mw="", topic="a/b")
    site.set("bus3", "3-4", address="1008")
    site.set("bus4", "3-4", far_station="bus2")
    site.save("stations", [*site.rows("stations"), {"station": "bus 1"}, {"station": "BUS4"}])
    found = mistakes(site)
    for wanted in [
        "points.csv: bus3 has no row for line '1-3'",
        "points.csv: row 4: far_station: bus3 has no row for '1-3' that leads back here",
        "points.csv: row 5: scale: must be greater than 0",
        "points.csv: row 5: sign: must be 1 or -1",
        "points.csv: row 6: address: is required",
        "points.csv: row 7: no line there is named '01-Mar'; if the spreadsheet has made a date",
        "points.csv: row 8: topic: a source of kind iec104 has no use for it",
        "points.csv: row 8: limit_mw: is empty",
        "points.csv: row 9: address: row 8 has it too",
        "points.csv: row 9: far_station: bus4 has no row for '3-4' that leads back here",
        "points.csv: row 10: far_station: bus2 has no row for '3-4' that leads back here",
        "stations.csv: the column 'adress' is unknown; is it address?",
        "stations.csv: row 3: address: is empty",
        "stations.csv: row 3: source: 'iec140' is unknown",
        "stations.csv: row 4: keep_alive: 'soon' is not a number",
        "stations.csv: row 5: address: row 4 has it too",
        "stations.csv: row 6: device: '192168100200' is no IP address; if the spreadsheet",
        "stations.csv: row 7: no station is named 'bus 1'; did you mean 'bus1'?",
        "stations.csv: row 8: is a second row like row 6",
    ]:
        [match] = (line for line in found if wanted in line)
        found.remove(match)
    assert found == []


def test_a_mistake_that_many_rows_share_is_said_once(site):
    site.fill("points", lambda row, number: {"address": "" if number != 6 else "9"})
    assert mistakes(site) == ["site-points.csv: rows 3-5, 7-10: address: is required; add it"]


def test_a_station_left_without_a_source_is_not_deployed_with_the_models_flows(site):
    site.set("*", source="")
    site.set("bus4", source="fixed")
    [found] = mistakes(site)
    assert "rows 3-5: source: is empty" in found
    site.set("*", source="iec104")
    assert site.deploy()["bus4"].lines and "such as bus4, have fixed lines" in site.said


def test_a_limit_that_was_only_assumed_is_left_for_the_user(tmp_path):
    site = Site(tmp_path, "ieee14").commission()
    assert mistakes(site) == [
        "site-points.csv: rows 3-42: limit_mw: is empty; give the line's rating"
    ]


def test_a_limit_far_from_the_models_is_warned_of(site):
    site.set("bus4", "3-4", limit_mw="30000")
    site.deploy()
    assert "row 10: limit_mw: the model has 30;" in site.said


def test_added_rows_are_lines_or_limits_and_the_far_ends_count_them_rightly(site):
    site.set("bus4", "3-4", limit_mw="", limit_point="rating")
    added = [
        {"station": "bus4", "line": "rating", "address": "1"},
        {"station": "bus4", "line": "new", "far_station": "bus1", "address": "2", "limit_mw": "9"},
        {"station": "bus1", "line": "new", "far_station": "bus4", "address": "2", "limit_mw": "9"},
    ]
    site.save("points", site.rows("points") + added)
    configs = site.deploy()
    assert [(x.id, x.their_lines) for x in configs["bus4"].far_ends] == [("3-4", 3), ("new", 3)]
    assert configs["bus3"].far_ends[-1].their_lines == 2
    assert configs["bus1"].listen in configs["bus4"].neighbours
    pytest.importorskip("hat.drivers")  # `check` loads the IEC 104 source
    assert "valid" in call("check", *(site.folder / "hosts").glob("*.toml"))


@pytest.mark.parametrize(
    "name",
    ["1-2", "007", "1E5", "=1+1", "+A1", "-A1", "@SUM(A1)", "'t Zand", "MAR1", "TRUE", "\tx"],
)
def test_a_name_that_a_spreadsheet_would_convert_is_marked_as_text(name):
    assert as_text(name, False) == f"'{name}"
    assert without_mark(as_text(name, False)) == name
    assert as_text("Quay 1-2", False) == "Quay 1-2"


def resaved(text, delimiter=",", decimal=".", quoting=csv.QUOTE_MINIMAL, end="\r\n"):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator=end)
    for cells in csv.reader(io.StringIO(text)):
        writer.writerow(cell.replace("0.001", f"0{decimal}001") for cell in cells)
    return out.getvalue()


@pytest.mark.parametrize(
    ("suffix", "form"),
    [
        (".csv", lambda text: resaved(text, ";", ",").encode("cp1252")),
        (".csv", lambda text: resaved(text, ",", ",", csv.QUOTE_ALL).encode("utf-8-sig")),
        (".txt", lambda text: resaved(text, "\t").encode("utf-16")),
        (".tsv", lambda text: resaved(text, "\t", end="\n").encode()),
        (".CSV", lambda text: resaved(text, end="\r").encode()),
        (".csv", lambda text: ("sep=;\r\n" + resaved(text, ";")).encode()),
        (
            ".csv",
            lambda text: f"Our fleet,,\n\n{text},,,\n# the end\n".replace(",", " , ").encode(),
        ),
        (".csv", lambda text: text.replace("limit_mw", "Limit (MW)").replace("'", "").encode()),
    ],
)
def test_a_sheet_is_read_in_the_forms_that_spreadsheets_save(site, suffix, form):
    site.set("bus3", "3-4", scale="0.001", note="Zähler")
    wanted = site.deploy()
    for kind in ("stations", "points"):
        text = site.file(kind).read_text()
        site.file(kind).unlink()
        site.file(kind).with_suffix(suffix).write_bytes(form(text))
    assert site.deploy() == wanted


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
def test_a_workbook_saved_beside_the_untouched_sheet_is_read_and_survives_a_new_model(
    tmp_path, site, suffix
):
    """The fixtures are these same sheets, as LibreOffice saved them."""
    site.set("bus3", "3-4", scale="0.001")
    (tmp_path / "other").mkdir()
    other = Site(tmp_path / "other")
    for file in (ROOT / "tests/fixtures/sheets").glob(f"*.{suffix}"):
        shutil.copy(file, other.folder)

    def sources(site):
        return {name: (x.listen, x.source) for name, x in site.deploy().items()}

    assert sources(other) == sources(site)
    other.topology("ieee9")
    assert other.row("bus3", "3-4")["scale"] == "0.001"
    assert [file.suffix for file in other.kept()] == [f".{suffix}"] * 2


def test_two_edited_files_for_one_sheet_are_refused(site):
    shutil.copy(site.file("points"), site.folder / "site-points.txt")
    with pytest.raises(UserError, match="have both been edited"):
        site.deploy()


def test_a_broken_workbook_gets_its_cause(site):
    site.file("points").write_bytes(
        (ROOT / "tests/fixtures/sheets/site-points.xlsx").read_bytes()[:900]
    )
    with pytest.raises(UserError, match=r"site-points\.csv: not readable as a workbook"):
        site.deploy()


def test_deploy_keeps_a_copy_of_a_config_that_was_edited_and_of_no_other(site):
    site.deploy()
    config = site.folder / "hosts/bus2.toml"
    config.write_text(edited := config.read_text().replace("rtu4", "rtu44"))
    site.set("bus1", device="other.example")
    site.deploy()
    [copy] = (site.folder / "hosts/kept").iterdir()
    assert copy.read_text() == edited and copy.name in site.said


def test_check_reads_the_sheets_too(site):
    site.set("bus2", address="")
    with pytest.raises(UserError, match="row 4: address: is empty"):
        call("check", site.toml)


def test_a_sheet_of_buses_makes_the_stations_and_is_remembered(tmp_path):
    (buses := tmp_path / "buses.csv").write_text("Bus;Station\n3;Quay\nbus4;quay\n")
    site = Site(tmp_path, COAST, "--buses", buses).commission()
    site.topology(COAST)
    configs = site.deploy()
    assert [(x.id, *x.buses) for x in configs["Quay"].source.points] == [
        ("1-3", "bus3", ""),
        ("2-3", "bus3", ""),
        ("3-4", "bus3", "bus4"),
    ]
    assert (configs["bus1"].far_ends[1].their_bus, len(configs)) == ("bus3", 3)
    buses.write_text("bus,station\n9,Quay\n1,../a\n2,A\n2,B\n")
    with pytest.raises(UserError, match=r"(?s)row 2: no bus.*row 3: station.*row 5: row 4 puts"):
        site.topology(COAST, "--buses", buses)


def test_a_far_end_on_the_wrong_bus_is_refused(tmp_path):
    site = Site(tmp_path, "ieee14", "--stations")
    site.toml.write_text(site.toml.read_text().replace('their_bus = "bus5"', 'their_bus = "bus6"'))
    with pytest.raises(UserError, match="their_bus"):
        call("rcf", site.toml)


def test_browsed_rows_and_tls_columns_reach_the_config(site):
    listed = call("browse", ROOT / "tests/fixtures/station.scd").removeprefix("\ufeff")
    found = list(csv.DictReader(io.StringIO(listed)))
    meters = [row for row in found if row["address"]]
    site.set(
        "bus3", source="iec61850", device="", **{"http.tls": "true", "http.cert_file": "a.pem"}
    )
    for line, row in zip(("1-3", "2-3", "3-4"), meters, strict=True):
        site.set("bus3", line, **{k: v for k, v in row.items() if k not in ("station", "line")})
    site.save("points", [*site.rows("points"), found[1]])
    config = site.deploy()["bus3"]
    first, _, last = (each for each in config.source.points if not each.quantity)
    assert (first.host, first.breaker_reference) == ("192.0.2.31", "BAY1CTRL/XCBR1.Pos")
    assert (last.reference, last.host) == ("Coupler/PriMMXU10.TotW", "192.0.2.32")
    assert (last.p_selector, last.ap_title, last.ae_qualifier) == ("00 00 00 02", "1.3.9999.23", 23)
    assert config.http.tls and config.http.cert_file.name == "a.pem"
    assert '"iec61850"' in (site.folder / "hosts/inventory.yml").read_text()


def test_tls_for_every_station_reaches_iec_104_only_where_it_cannot_be_meant_for_mqtt(site):
    site.set("*", tls="true", ca_file="ca.pem")
    assert site.deploy()["bus1"].source.port == 19998
    site.set("bus2", source="mqtt")
    site.set("bus3", tls="true")
    assert [each.source.tls for each in site.deploy().values()] == [False, True, True, False]
    assert site.said.count("holds only for MQTT") == 1


def test_a_station_with_several_buses_is_told_which_have_no_load_or_plant(tmp_path):
    configs = Site(tmp_path, "ieee39", "--stations").commission().deploy()
    assert (configs["bus2"].passive_buses, configs["bus1"].passive_buses) == (["bus2"], [])
