"""`gridfly browse`, on a station's file and on a device."""

import asyncio
import csv
import io

import pytest
from click.testing import CliRunner

from launcher.browsing import scl
from launcher.browsing.scl import SclStation
from launcher.commands.browse import command
from node.errors import UserError
from tests.support.mms import OPEN, POSITION, POWER, WATTS, Quirky, bay
from tests.support.shared import ROOT

SCD = ROOT / "tests/fixtures/station.scd"
TEXT = SCD.read_text(encoding="utf-8")


def browse(*arguments):
    done = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    return list(csv.DictReader(io.StringIO(done.stdout.removeprefix("\ufeff"))))


def test_a_file_gives_power_and_pairs_a_breaker_only_where_that_is_plain():
    rows = browse(SCD, "--station", "quay")
    assert [(x["station"], x["address"], x["breaker_reference"]) for x in rows] == [
        ("quay", POWER, POSITION),
        ("'# breaker", "", POSITION),
        ("quay", "BAY1CTRL/GGIO1.AnIn2", ""),
        ("quay", "Coupler/PriMMXU10.TotW", ""),
        ("'# breaker", "", "Coupler/Q0XCBR1.Pos"),
        ("'# breaker", "", "Coupler/Q1XCBR1.Pos"),
    ]
    assert rows[0]["note"] == "E1 Q1, BAY1, Leitung Süd"
    assert "t_selector" not in rows[0] and rows[0]["ap_title"] == ""


@pytest.mark.parametrize(
    "data",
    [
        TEXT.replace("UTF-8", "UTF-16").encode("utf-16"),
        TEXT.replace("UTF-8", "UTF-16").encode(),
        TEXT.replace("UTF-8", "GB18030").encode("gb18030"),
        TEXT.replace("UTF-8", "windows-1252").encode("cp1252"),
        ("\n" + TEXT).replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(' xmlns="http://www.iec.ch/61850/2003/SCL"', "").encode(),
    ],
    ids=["utf-16", "misdeclared", "gb18030", "cp1252", "windows", "no namespace"],
)
def test_other_tools_files_give_the_same(tmp_path, data):
    (tmp_path / "a.cid").write_bytes(data)
    assert SclStation(tmp_path / "a.cid").browse() == SclStation(SCD).browse()


@pytest.mark.parametrize(
    "text, words",
    [
        ('<!DOCTYPE SCL [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><SCL>&b;</SCL>', "DOCTYPE"),
        ('<!DOCTYPE SCL [<!ENTITY a SYSTEM "other.txt">]><SCL>&a;</SCL>', "DOCTYPE"),
        ("<SCL>" + "<a>" * 200, "nested over 100 deep"),
        ("<SCL>" + "<IED/>" * 200, "over 150 elements"),
        ('<SCL a="' + "a" * (7 << 20), "one tag is longer"),
        (TEXT[:2000], "is it whole"),
        ("", "is it whole"),
        ("<html/>", "XML of 'html'"),
        ('<SCL xmlns="urn:other"/>', "its namespace"),
        ('<?xml version="1.0" encoding="nonsense"?><SCL/>', "unknown encoding"),
    ],
    ids=lambda each: each[:20],
)
def test_a_hostile_or_broken_file_is_refused_with_its_cause(tmp_path, monkeypatch, text, words):
    monkeypatch.setattr(scl, "MAX_ELEMENTS", 150)
    (tmp_path / "a.scd").write_text(text, encoding="utf-8")
    with pytest.raises(UserError, match=words):
        SclStation(tmp_path / "a.scd")


def test_a_files_words_stay_text(tmp_path):
    (tmp_path / "a.scd").write_text(TEXT.replace('"BUS"', '"=cmd&#155;"'), encoding="utf-8")
    assert browse(tmp_path / "a.scd")[-1]["note"] == "'=cmd\\x9b"


def browsed(folder, *changes):
    text = TEXT
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "a.scd").write_text(text, encoding="utf-8")
    return browse(folder / "a.scd")


METER = '<LN lnClass="MMXU" inst="1" lnType="meter" desc="Leitung Süd"/>'


@pytest.mark.parametrize(
    "kind, method, is_offered",
    [
        ("MMXU", "TRUE_RMS", True),
        ("MMXU", "MAX", False),
        ("MMXU", "AVG", False),
        ("MDST", "", False),
    ],
)
def test_a_demand_or_a_peak_is_not_offered_as_the_flow(tmp_path, kind, method, is_offered):
    setting = f'<DOI name="ClcMth"><DAI name="setVal"><Val>{method}</Val></DAI></DOI>'
    node = f'<LN lnClass="{kind}" inst="1" lnType="statistic">{setting * bool(method)}</LN>'
    objects = '<DO name="TotW" type="value"/>' + '<DO name="ClcMth" type="method"/>' * bool(method)
    template = f'<DataTypeTemplates><LNodeType id="statistic">{objects}</LNodeType>'
    rows = browsed(tmp_path, (METER, node), ("<DataTypeTemplates>", template))
    assert any(x["address"].startswith("BAY1MEAS/") for x in rows) == is_offered


@pytest.mark.parametrize(
    "address, device",
    [
        ('<P type="IP">192.0.2.31</P><P type="MMS-Port">10102</P>', "192.0.2.31:10102"),
        ('<P type="IPv6">2001:db8::31</P>', "2001:db8::31"),
        ('<P type="IPv6">2001:db8::31</P><P type="MMS-Port">3782</P>', "[2001:db8::31]:3782"),
        ('<P type="DNSName">bay1.example</P><P type="MMS-Port">102</P>', "bay1.example"),
    ],
)
def test_each_kind_of_address_is_found_with_its_port(tmp_path, address, device):
    rows = browsed(tmp_path, ('<P type="IP">192.0.2.31</P>', address))
    assert rows[0]["device"].lstrip("'") == device


def test_a_breaker_on_the_process_bus_is_read_at_the_bays_controller(tmp_path):
    inputs = '<Inputs><ExtRef iedName="MU1" lnClass="XCBR" lnInst="1" doName="Pos"/></Inputs>'
    controller = f'<LN lnClass="CSWI" inst="1" lnType="breaker">{inputs}</LN>'
    rows = browsed(tmp_path, ('<LN lnClass="XCBR" inst="1" lnType="breaker"/>', controller))
    assert "BAY1CTRL/CSWI1.Pos" in [each["breaker_reference"] for each in rows]


@pytest.mark.peer
def test_a_devices_demands_and_peaks_are_not_offered_as_flows():
    methods = {"BAY1MEAS/MMXU2": 6, "BAY1MEAS/MMXU3": 2}  # MAX, and TRUE_RMS
    meters = {f"{node}.TotW": [] for node in (*methods, "BAY1MEAS/MDST1")}
    values = {f"{node}.ClcMth.setVal": method for node, method in methods.items()}
    with bay(meters, values, settings=[f"{node}.ClcMth" for node in methods]) as device:
        rows = browse(f"127.0.0.1:{device.port}")
    assert {x["address"] for x in rows} - {""} == {POWER, "BAY1MEAS/MMXU3.TotW"}


def one_name_a_page(service, request, response):
    if service == "getNameList":
        response["moreFollows"] |= len(response["listOfIdentifier"]) > 1
        del response["listOfIdentifier"][1:]


def only_nodes(service, request, response):
    if service == "getNameList":
        response["listOfIdentifier"] = [x for x in response["listOfIdentifier"] if "$" not in x]


@pytest.mark.peer
async def test_a_device_gives_its_present_values_however_it_lists_its_names():
    # One node's name begins with another's, as in libiec61850's pull request 521.
    tenth, watts, amperes = "BAY1MEAS/MMXU10.TotW", "BAY1CTRL/GGIO1.AnIn1", "BAY1CTRL/GGIO1.AnIn2"
    meters = dict.fromkeys([tenth, watts, amperes, "BAY1MEAS/MMXU1.MaxW"], ("units", "instMag"))
    values = {f"{each}.units.SIUnit": 5 if each == amperes else WATTS for each in meters}
    values |= {f"{tenth}.q": 1 << 11, f"{watts}.instMag.f": -2e6, f"{POSITION}.stVal": OPEN}
    with bay(meters, values) as device:
        for quirk in (None, one_name_a_page, only_nodes):
            async with Quirky(device.port, quirk) as odd:
                rows = await asyncio.to_thread(browse, f"127.0.0.1:{odd.port}")
            assert {x["address"] or x["breaker_reference"]: x["note"] for x in rows} == {
                POWER: "now 50.000 MW",
                tenth: "it is marked test",
                watts: "now -2.000 MW",
                POSITION: "now open",
            }

        def endless(service, request, response):
            response |= {"listOfIdentifier": ["BAY1MEAS"], "moreFollows": True}

        async with Quirky(device.port, endless) as odd:
            with pytest.raises(UserError, match="list of names does not end"):
                await asyncio.to_thread(browse, f"127.0.0.1:{odd.port}")
