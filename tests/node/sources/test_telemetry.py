"""MVAr, kV, busbars, taps and plant from each kind of source. R_CF never waits for them."""

import asyncio
import time

import pytest

from node.errors import UserError
from node.sources.mqtt.config import MqttPoint
from node.sources.mqtt.payload import parse_payload
from protocol.metric import Telemetry
from tests.support.mms import CLOSED, OPEN, POWER
from tests.support.peers import STATION, Peer
from tests.support.sites import call
from tests.support.sources import measured, reading

QUANTITIES = {
    "q": {"quantity": "flow_mvar"},
    "u": {"quantity": "kv"},
    "d1": {"quantity": "disconnector", "busbar": 1},
    "d2": {"quantity": "disconnector", "busbar": 2},
    "tap": {"quantity": "tap"},
}


def points(key, addresses, line=None, **more):
    first, *rest = addresses
    further = zip(QUANTITIES.items(), rest, strict=True)
    return [{"id": "a", key: first, **(line or {"limit_mw": 100})}] + [
        {"id": name, "of": "a", key: at, **keys, **more.get(name, {})}
        for (name, keys), at in further
    ]


async def shows(reader, wanted):
    async with asyncio.timeout(30):
        while True:
            try:
                found = await reader.read()
                if found.telemetry["a"].telemetry.given() == pytest.approx(wanted.given()):
                    return found
            except (UserError, KeyError):
                pass
            await asyncio.sleep(0.05)


async def read(tmp_path, text, **keys):
    (tmp_path / "a.csv").write_text(text)
    async with reading({"kind": "file", "path": "a.csv", **keys}, tmp_path) as reader:
        return await reader.read()


async def test_columns_beside_the_mw(tmp_path):
    text = "line;Flow (MW);Flow (MVAr);limit;kV;busbar\na;50;-12,5;100;231;2\nb;9;#N/A;100;x;\n"
    found = await read(tmp_path, text)
    assert {k: v.telemetry for k, v in found.telemetry.items()} == {"a": Telemetry(-12.5, 231, 2)}
    assert not (await read(tmp_path, "line,flow,limit,kv\na,50,100,220\n")).telemetry


TAGS = "line,flow,unit,quality\nP,50,MW,good\nQ,9000,kvar,{}\nU,231,kV,good\nT,7,,good\n{}"
ROWS = points("tag", ["P", "Q", "U", "D1", "D2", "T"], {"limit_a": 1000, "voltage_kv": 220})


@pytest.mark.parametrize(
    "quality, switches, wanted",
    [
        ("good", "D1,open,,good\nD2,closed,,good\n", Telemetry(9, 231, 2, 7)),
        ("bad", "D1,0,,good\nD2,0,,good\n", Telemetry(None, 231, 0, 7)),
        ("good", "D1,1,,good\nD2,1,,good\n", Telemetry(9, 231, None, 7)),
        ("good", "D2,1,,good\n", Telemetry(9, 231, None, 7)),
    ],
)
async def test_rows_of_a_table(tmp_path, quality, switches, wanted):
    found = await read(tmp_path, TAGS.format(quality, switches), points=ROWS)
    (line,), told = found.lines, found.telemetry["a"]
    assert (line.flow_mw, round(line.limit_mw), told.telemetry) == (50, 381, wanted)
    assert round(told.limit_mw) == (400 if wanted.flow_mvar else 381)


@pytest.mark.parametrize("state, busbar", [("closed", 1), ("open", 2), ("?", None)])
async def test_a_closed_coupler_makes_one_busbar_of_two(tmp_path, state, busbar):
    coupler = {"id": "C", "quantity": "coupler", "of": ["a"]}
    text = f"line,flow,limit,busbar\na,50,100,2\nC,{state},,\n"
    assert (await read(tmp_path, text, points=[coupler])).telemetry["a"].telemetry.busbar == busbar


@pytest.mark.parametrize("second, plant", [("40000,kW,good", 160), ("40,MW,bad", None)])
async def test_plant_is_the_sum_of_its_units_and_unknown_if_one_is(tmp_path, second, plant):
    text = f"line,flow,unit,quality\na,50,MW,good\nG1,120,MW,good\nG2,{second}\n"
    units = [{"id": each, "quantity": "plant_mw", "of": "a"} for each in ("G1", "G2")]
    found = await read(tmp_path, text, points=[{"id": "a", "limit_mw": 100}, *units])
    assert found.telemetry["a"].telemetry == Telemetry(plant_mw=plant)


async def test_an_old_value_is_left_out_and_does_not_age_the_line(tmp_path):
    now, then = (time.strftime("%FT%TZ", time.gmtime(time.time() - x)) for x in (0, 600))
    text = f"timestamp,line,flow,limit\n{now},a,50,100\n{then},Q,9,\n"
    keys = {"columns": {"timestamp": "timestamp"}, "max_age": 60}
    found = await read(
        tmp_path, text, points=[{"id": "Q", "quantity": "flow_mvar", "of": "a"}], **keys
    )
    assert found.telemetry["a"].telemetry == Telemetry()
    assert found.notes == ("'Q' is older than max_age, and left out",)


@pytest.mark.parametrize(
    "point, said",
    [
        ({"quantity": "kv"}, "quantity and of go together"),
        ({"quantity": "kv", "of": "b"}, "which is no line here"),
        ({"quantity": "disconnector", "of": "a"}, "needs the number of its busbar"),
        ({"quantity": "kv", "of": "a", "limit_mw": 9}, "takes no limit"),
    ],
)
def test_a_mistake_in_the_config_is_named(point, said):
    listed = [{"id": "a", "ioa": 1, "limit_mw": 100}, {"id": "x", "ioa": 2, **point}]
    with pytest.raises(UserError, match=said):
        measured({"kind": "iec104", "host": "rtu", "common_address": 1, "points": listed})


def test_mqtt_takes_a_switchs_words():
    point = MqttPoint(id="d", topic="d", quantity="coupler", of=["a"])
    assert [parse_payload(point, word, 0)[0] for word in (b"closed", b"OFF", b"1")] == [1, 0, 1]


@pytest.mark.peer
async def test_iec_104():
    with Peer("Iec104Outstation") as peer:
        for setting in (
            (1, 50), (2, -9.5), (3, 231), (4, "OFF", None, "M_DP_NA_1"),
            (5, True, None, "M_SP_NA_1"), (6, -3, None, "M_ST_NA_1"),
        ):  # fmt: skip
            peer("set", *setting)
        peer("start")
        address = {"host": "127.0.0.1", "port": peer.port, "common_address": STATION}
        async with reading(
            {"kind": "iec104", **address, "points": points("ioa", range(1, 7))}
        ) as it:
            await shows(it, Telemetry(-9.5, 231, 2, -3))
            peer("set", 2, 0, "Invalid")
            found = await shows(it, Telemetry(None, 231, 2, -3))
            assert "ioa 2 is marked invalid" in found.notes[0]
            peer("set", 1, 0, "Invalid")
            await it.becomes("ioa 1 is marked invalid")


@pytest.mark.peer
async def test_dnp3():
    with Peer("Dnp3Outstation") as peer:
        for setting in (
            (0, 50.0),
            (1, -9.5),
            (2, 231.0),
            (0, True),
            (1, "DETERMINED_OFF"),
            (3, 7.0),
        ):
            peer("set", *setting)
        peer("start")
        listed = points("index", [0, 1, 2, 0, 1, 3], d2={"breaker_type": "double"})
        address = {"host": "127.0.0.1", "port": peer.port, "outstation_address": STATION}
        async with reading({"kind": "dnp3", **address, "points": listed, "deadline": 10}) as reader:
            await shows(reader, Telemetry(-9.5, 231, 1, 7))
            peer("set", 2, 0.0, 0)
            await shows(reader, Telemetry(-9.5, None, 1, 7))


@pytest.mark.peer
async def test_iec_61850_and_browsing_it():
    mvar, volts, tap = "BAY1MEAS/MMXU1.TotVAr", "BAY1MEAS/MMXU1.PPV", "BAY1CTRL/YLTC1.TapChg"
    first, second = (f"BAY1CTRL/XSWI{number}.Pos" for number in (1, 2))
    with Peer("Iec61850Device") as peer:
        for made in (
            ("meter", POWER), ("meter", mvar), ("voltages", volts), ("breaker", first),
            ("breaker", second), ("tap_changer", tap), ("start",),
        ):  # fmt: skip
            peer(*made)
        values = {
            f"{POWER}.mag.f": 5e7,
            f"{mvar}.mag.f": -9.5e6,
            f"{volts}.phsAB.cVal.mag.f": 231e3,
        }
        values |= {f"{first}.stVal": OPEN, f"{second}.stVal": CLOSED, f"{tap}.valWTr.posVal": 7}
        peer("set", values)
        listed = points("reference", [POWER, mvar, f"{volts}.phsAB", first, second, tap])
        address = {"host": "127.0.0.1", "port": peer.port}
        async with reading({"kind": "iec61850", **address, "points": listed, "deadline": 10}) as it:
            await shows(it, Telemetry(-9.5, 231, 2, 7))
        rows = await asyncio.to_thread(call, "browse", f"127.0.0.1:{peer.port}")
        assert f"{POWER},,{mvar},{volts}.phsAB" in rows
        assert "# disconnector" in rows and "now at 7" in rows
