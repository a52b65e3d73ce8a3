"""CGMES, UCTE-DEF and IIDM, where pypowsybl alone would give a wrong result or a wrong cause."""

import re
import zipfile

import pytest

from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from node.errors import UserError
from tests.launcher.grid.raw_files import Raw
from tests.launcher.grid.test_archives import zipped
from tests.launcher.grid.test_psse import lcc

pytestmark = pytest.mark.peer
powsybl = pytest.importorskip("pypowsybl")

from launcher.grid.readers.powsybl import case_from  # noqa: E402

NODE = "{:8}{:>15} {} 380.00 {:7.2f} 0.00000 {:7.2f} 0.00000 0.00000 -900.00 500.000 -500.00\n"
UCTE = (
    "##C 2007.05.01\nTwo lines\n##N\n##ZDE\n"
    + NODE.format("DHILL 11", 0, 3, 0, -200)
    + NODE.format("DQUAY 11", 0, 0, 200, 0)
    + "##L\n"
    + "DHILL 11 DQUAY 11 1 0 0.0000 10.000 0.000000   1000\n"
    + "DHILL 11 DQUAY 11 2 0 0.0000 30.000 0.000000 {:>6}\n"
)


def read(folder, name, data):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return load_grid(str(folder / name))


@pytest.mark.parametrize("amperes", [999999, 99999, 9999])
def test_a_current_that_stands_for_no_limit(tmp_path, amperes):
    grid = read(tmp_path, "grid.uct", UCTE.format(amperes))
    assert grid.limits == pytest.approx([380 * 3**0.5, 100])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (UCTE.format(1000)[:-2], "is cut short: it ends at line 9, within a record"),
        (UCTE.partition("##L")[0], "is cut short.*no ##L block"),
        (UCTE.format(1000).replace("2007", "2001"), "version 2001.05.01"),
    ],
)
def test_a_ucte_file_that_cannot_be_read(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, "grid.uct", text)


def test_a_ucte_file_as_an_editor_leaves_it(tmp_path):
    text = "\n" + UCTE.format(1000).replace("##L", "\n##L") + "\x1a"
    grid = read(tmp_path, "grid.txt", text.replace("\n", "\r\n").encode("utf-16"))
    assert grid.base_flows == pytest.approx([150, 50])


def test_limit_sets_with_and_without_a_selected_one(tmp_path):
    xml = powsybl.network.load_from_string("grid.raw", str(Raw())).save_to_string()
    group = re.compile(r"<iidm:operationalLimitsGroup1 .*?LimitsGroup1>", re.DOTALL)

    def with_a_summer_set(found):
        summer = found[0].replace("DEFAULT", "SUMMER")
        return found[0] + re.sub(r'Limit="[\d.]+"', f'Limit="{70e3 / 220 / 3**0.5}"', summer)

    xml = group.sub(with_a_summer_set, xml)
    assert read(tmp_path, "grid.xiidm", xml).limits == pytest.approx([100] * 3)
    grid = read(tmp_path, "grid.xiidm", re.sub(r'selectedOperationalLimits\w+="\w+"', "", xml))
    assert grid.limits == pytest.approx([70] * 3)
    assert grid.notes == ["3 branch(es) have sets of limits, with none selected; the lowest counts"]
    with pytest.raises(UserError, match=r"grid\.xiidm: is cut short"):
        read(tmp_path, "grid.xiidm", xml[:-200])


def profiles(network, country):
    options = {"modeling-authority-set": f"http://{country}.example", "base-name": country}
    options = {f"iidm.export.cgmes.{key}": value for key, value in options.items()}
    with zipfile.ZipFile(network.save_to_binary_buffer("CGMES", options)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture(scope="module")
def countries():
    create = powsybl.network
    second = create.create_eurostag_tutorial_example1_network()
    return profiles(create.create_ieee9(), "A") | profiles(second, "B")


def test_every_country_is_read_from_a_zip_or_a_folder(tmp_path, countries):
    grid = read(tmp_path, "all.zip", zipped(countries))
    assert grid.demand.sum() == pytest.approx(315 + 600)
    for name, data in countries.items():  # beside the zip, so that each is there twice
        (tmp_path / f"{name}.zip").write_bytes(zipped({name: data}))
    assert load_grid(str(tmp_path)).line_ids == grid.line_ids


@pytest.mark.parametrize(
    ("name", "kept", "message"),
    [
        ("B_SSH.xml", 0, "lacks the SSH profile for the 3 loads and generators of B_EQ.xml"),
        ("B_EQ.xml", 0, "lacks the EQ profile for .* B_SSH.xml"),
        ("B_TP.xml", 0, "lacks the TP profile for .* B_EQ.xml"),
        ("B_SSH.xml", 2000, "B_SSH.xml: is cut short"),
    ],
)
def test_a_country_that_lacks_a_part(tmp_path, countries, name, kept, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, "all.zip", zipped(countries | {name: countries[name][:kept]}))


def test_equipment_that_pypowsybl_drops_is_named(tmp_path, countries):
    solar = (
        b'<cim:PowerElectronicsConnection rdf:about="#_solar"><cim:PowerElectronicsConnection.p>'
        b"-17.5</cim:PowerElectronicsConnection.p></cim:PowerElectronicsConnection></rdf:RDF>"
    )
    changed = {"A_SSH.xml": countries["A_SSH.xml"].replace(b"</rdf:RDF>", solar)}
    notes = read(tmp_path, "all.zip", zipped(countries | changed)).notes
    assert [note for note in notes if "not import" in note] == [
        "1 PowerElectronicsConnection with 17.5 MW are left out, as pypowsybl does not import them"
    ]


@pytest.mark.parametrize("form", ["JIIDM", "BIIDM"])
def test_the_other_forms_of_iidm(tmp_path, form):
    file = tmp_path / f"grid.{form.lower()}"
    powsybl.network.load_from_string("grid.raw", str(Raw())).save(file, form)
    assert load_grid(str(file)).base_flows == pytest.approx([50, 40, -10])


def test_a_model_without_its_boundary_set(tmp_path):
    files = profiles(powsybl.network.create_micro_grid_nl_network(), "NL")
    with pytest.raises(UserError, match=r"add the boundary set \(EQ_BD and TP_BD\)"):
        read(tmp_path, "nl.zip", zipped(files))


@pytest.mark.parametrize("own_slacks", [False, True])
def test_the_order_in_which_countries_merge_changes_nothing(own_slacks):
    create = powsybl.network

    def merged(*makers):
        first, *others = networks = [make() for make in makers]
        for network in networks if own_slacks else ():
            unit = network.get_generators().sort_index().iloc[0]
            network.create_extensions(
                "slackTerminal", voltage_level_id=unit.voltage_level_id, element_id=unit.name
            )
        first.merge(others)
        assert len(first.get_extensions("slackTerminal")) == 2 * own_slacks
        grid = Grid(case_from(first, "grid"))
        named = grid.names, grid.line_ids, grid.case.station_names, grid.notes
        return *named, grid.base_flows.tolist(), grid.limits.tolist()

    makers = create.create_micro_grid_be_network, create.create_micro_grid_nl_network
    assert merged(*makers) == merged(*reversed(makers))


def test_an_hvdc_line_into_a_dead_island_is_named():
    link, rectifier, inverter = lcc(1, 20)
    raw = Raw().bus(4, "Isle").bus(5, "Port").line(4, 5).load(5, 20)
    raw.add("dc", link, rectifier, f"4{inverter[1:]}")
    network = powsybl.network.load_from_string("grid.raw", str(raw))
    assert "20 MW of HVDC line LINK are left out" in " ".join(case_from(network, "grid").notes)


def test_dc_power_that_is_not_counted_is_named():
    detailed = powsybl.network.create_dc_detailed_vsc_symmetrical_monopole_network()
    assert "with set points of 200 MW, are left out" in " ".join(case_from(detailed, "grid").notes)
