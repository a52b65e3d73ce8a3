"""The IEC 61850 source against libiec61850, with which it shares no code."""

import asyncio
import json
import signal
import time

import pytest

from tests.support.mms import CLOSED, OPEN, POSITION, POWER, WATTS, Recorder, bay, source
from tests.support.processes import free_port, run, wait_for
from tests.support.sources import read_once, reading, until

pytestmark = pytest.mark.peer
OTHER = "BAY1MEAS/MMXU2.TotW"
WITH_BREAKER = {"a": {"reference": POWER, "breaker_reference": POSITION}}
LIST, READ, DESCRIBE, CONCLUDE = 1, 4, 6, "0x8b"


async def test_each_form_of_magnitude_becomes_megawatts():
    kilo, whole, wide, bare, generic = (
        *(f"BAY1MEAS/MMXU{n}.TotW" for n in range(2, 6)),
        "BAY1CTRL/GGIO1.AnIn1",
    )
    meters = {kilo: ["units"], whole: ["integer", "units", "sVC"], wide: ["float64"]}
    values = {
        f"{POWER}.mag.f": 4.8e7,
        f"{kilo}.mag.f": -1500.0, f"{kilo}.units.SIUnit": 62, f"{kilo}.units.multiplier": 3,
        f"{whole}.mag.i": -120, f"{whole}.units.SIUnit": WATTS, f"{whole}.units.multiplier": 6,
        f"{whole}.sVC.scaleFactor": 0.25, f"{whole}.sVC.offset": 5.0,
        f"{wide}.mag.f": 12345678.0, f"{bare}.mag.f": 7e6, f"{generic}.mag.f": 9.0,
    }  # fmt: skip
    points = {
        "inst": POWER, "mag": f"{POWER}.mag", "kilo": {"reference": kilo, "sign": -1},
        "whole": whole, "wide": wide, "bare": "BAY1MEAS/MMXU5$MX$TotW$mag$f",
        "generic": {"reference": generic, "power_unit": "MW", "scale": 2},
    }  # fmt: skip
    with bay(meters | {bare: [], generic: []}, values) as device:
        async with reading(source(device.port, points)) as reader:
            flows = {"inst": 50, "mag": 48, "kilo": 1.5, "whole": -25, "wide": 12.345678}
            await reader.becomes(flows | {"bare": 7, "generic": 18})
            notes = (await reader.read()).notes
            assert f"{bare} states no unit, and is taken as watts" in notes
            assert f"{kilo} moves only by steps of the device's deadband" in notes
            device("set", {f"{kilo}.units.multiplier": 4, f"{POWER}.instMag.f": 0.0})
            assert (await reader.outcome())["kilo"] == 15
            assert (await reader.outcome())["inst"] == 0  # a trip, which mag has yet to show


async def test_what_is_not_active_power_is_refused():
    reactive, generic = "BAY1MEAS/MMXU1.TotVAr", "BAY1CTRL/GGIO1.AnIn1"
    with bay(
        {OTHER: ["units"], reactive: [], generic: []}, {f"{OTHER}.units.SIUnit": 63}
    ) as device:
        for point, words in [
            (OTHER, "is in var, which is not active power"),
            ({"reference": OTHER, "power_unit": "W"}, "is in var"),
            ({"reference": reactive, "power_unit": "W"}, "is not active power"),
            (generic, "states no unit"),
            ({"reference": POWER, "scale": 1e-6}, "is turned into MW already"),
            (f"{OTHER}.instMag", "has no instMag"),
            ("BAY1MEAS/MMXU9.TotW", "is not among the device's MX data"),
            ("ELSEWHERE/MMXU1.TotW", "is not among the device's MX data"),
        ]:
            assert words in await read_once(source(device.port, {"a": point}))


async def test_any_quality_but_good_fails_that_point_alone():
    words = [
        "invalid", "invalid", "overflowed", "out of range", "badly referenced", "oscillating",
        "failed", "old", "inconsistent", "inaccurate", "substituted", "test", "blocked",
    ]  # fmt: skip
    with bay({OTHER: []}) as device:
        async with reading(source(device.port, {"a": POWER, "b": OTHER})) as reader:
            await reader.becomes({"a": 50, "b": 0})
            for quality, word in [(3, "questionable"), *((1 << n, x) for n, x in enumerate(words))]:
                device("set", {f"{POWER}.q": quality})
                with pytest.raises(Exception, match=f"TotW is marked {word}$") as failure:
                    await reader.read()
                assert [line.id for line in failure.value.rest.lines] == ["b"]
            device("set", {f"{POWER}.q": 0, "BAY1MEAS/MMXU1.Beh.stVal": 3})
            assert "is in test mode" in await reader.outcome()
            device("set", {f"{POWER}.q": 1 << 10, "BAY1MEAS/MMXU1.Beh.stVal": 1})
        assert await read_once(source(device.port, accept_substituted=True)) == {"a": 50}


async def test_a_breaker_has_the_rules_of_iec_104(monkeypatch):
    with bay() as device:
        async with reading(source(device.port, WITH_BREAKER)) as reader:
            await reader.becomes({"a": 50})
            for position, meter_quality, quality, wanted in [
                (0, 0, 0, {"a": 50}),
                (OPEN, 0, 0, {"a": 0}),
                (OPEN, 2, 0, {"a": 0}),
                (CLOSED, 2, 0, "TotW is marked invalid"),
                (3, 0, 0, "both open and closed"),
                (OPEN, 0, 1 << 11, "its breaker: BAY1CTRL/XCBR1.Pos is marked test"),
            ]:
                states = {f"{POSITION}.stVal": position, f"{POSITION}.q": quality}
                device("set", states | {f"{POWER}.q": meter_quality})
                await reader.becomes(wanted, seconds=5)
            monkeypatch.setattr("node.sources.base.stations._METER_LAG_SECONDS", 0)
            device("set", {f"{POSITION}.q": 0})
            await reader.becomes("its breaker is open, but its meter shows 50 MW")


async def test_an_old_stamp_counts_only_if_the_device_stamps_each_sample():
    with bay(values={f"{POWER}.t": time.time() - 3600}) as device:
        assert await read_once(source(device.port, max_age=60)) == {"a": 50}
        async with reading(source(device.port, max_age=2, stamps_each_sample=True)) as reader:
            await reader.becomes("older than max_age")
            await reader.becomes(
                {"a": 50}, meanwhile=lambda: device("set", {f"{POWER}.t": time.time()})
            )
            await reader.becomes("older than max_age")
            device("set", {f"{POWER}.t": time.time() + 3600})  # its clock is ahead, and stands
            await reader.becomes({"a": 50})
            await reader.becomes("older than max_age")


async def test_a_frozen_device_gives_no_value_and_a_restarted_one_is_learnt_anew():
    with bay() as device:
        async with reading(source(device.port, deadline=0.5, timeout=1)) as reader:
            await reader.becomes({"a": 50})
            device.process.send_signal(signal.SIGSTOP)
            await reader.becomes("raise deadline if the device is slow")
            device.process.kill()
            await reader.becomes("Connection refused")
            other = {POWER: ["instMag", "units", "integer", "sVC"]}
            values = {f"{POWER}.instMag.f": None, f"{POWER}.instMag.i": 30}
            with bay(other, values | {f"{POWER}.sVC.scaleFactor": 1e6}, port=device.port):
                await reader.becomes({"a": 30})


async def test_each_device_has_one_association_and_a_dead_one_fails_only_its_lines():
    with bay({OTHER: []}) as one, bay() as other:
        points = {"a": POWER, "b": OTHER, "c": {"reference": POWER, "port": other.port}}
        async with reading(source(one.port, points)) as reader:
            await reader.becomes({"a": 50, "b": 0, "c": 50})
            assert (one("associations"), other("associations")) == (1, 1)
            other.process.kill()
            await reader.becomes(f"{other.port}: no connection")
            with pytest.raises(Exception, match="no connection") as failure:
                await reader.read()
            assert [line.id for line in failure.value.rest.lines] == ["a", "b"]
        await until(lambda: one("associations") == 0)


async def test_a_device_with_no_free_association_says_so_and_keeps_its_other_client():
    with bay(associations=1) as device:
        async with reading(source(device.port)) as second:
            async with reading(source(device.port)) as first:
                await first.becomes({"a": 50})
                await second.becomes("allow one more client?")
                assert await first.outcome() == {"a": 50}
            await second.becomes({"a": 50})


async def test_selectors_go_out_as_the_bytes_given_and_a_device_may_answer_with_others():
    # See libiec61850's report 546 and pull request 413.
    called = {"t_selector": "07", "s_selector": "0a 0b 0c", "p_selector": "0009"}
    with bay() as device:
        async with Recorder(device.port) as proxy:
            keys = called | {"ap_title": "1,3,9999,23", "ae_qualifier": 23}
            assert await read_once(source(proxy.port, **keys)) == {"a": 50}
    for field in ("c20107", "34030a0b0c", "82020009", "06042bce0f17", "a303020117"):
        assert bytes.fromhex(field) in proxy.sent[0]


async def test_an_overload_raises_the_alarm_at_another_node_and_we_only_read(lab):
    mesh, gossip = {"estimator": "tally", "tick": 0.5, "stress_threshold": 0.4}, free_port()

    def operate(port, device):
        lab.config("a", gossip, mesh=mesh, source=source(port, WITH_BREAKER))
        lab.config("b", free_port(), [gossip], mesh)
        meter, _ = lab.node("a"), lab.node("b")
        assert lab.agree("ab", lambda status: status["healthy"])["total_mw"] == 150
        assert not lab.status("b")["alarm"]
        device("set", {f"{POWER}.instMag.f": 1.4e8})
        assert wait_for(lambda: lab.status("b")["alarm"])
        (line,) = json.loads(run("measure", lab.folder / "a.toml", "--json").stdout)["lines"]
        assert (line["flow_mw"], line["raw"]) == (140, "instMag.f 1.4e+08 W")
        assert "now 140.000 MW" in run("browse", f"127.0.0.1:{port}").stdout
        meter.terminate()
        assert meter.wait(10) == 0

    with bay() as device:
        async with Recorder(device.port) as proxy:
            await asyncio.to_thread(operate, proxy.port, device)
    assert set(proxy.services()) == {LIST, READ, DESCRIBE, CONCLUDE}
    assert proxy.services().count(CONCLUDE) == len(proxy.sent) == 3
    assert "Traceback" not in lab.output("a")


async def test_an_instmag_that_is_never_filled_in_gives_way_to_mag():
    with bay(values={f"{POWER}.instMag.f": None, f"{POWER}.mag.f": 4.8e7}) as device:
        assert await read_once(source(device.port)) == {"a": 48}


async def test_a_scaled_integer_with_a_multiplier_of_milli_needs_the_points_word():
    values = {f"{OTHER}.mag.i": 5000, f"{OTHER}.sVC.scaleFactor": 1e4}
    values |= {f"{OTHER}.units.SIUnit": WATTS, f"{OTHER}.units.multiplier": -3}
    with bay({OTHER: ["integer", "units", "sVC"]}, values) as device:
        assert "set scaled_to" in await read_once(source(device.port, {"a": OTHER}))
        for word, flow_mw in (("watts", 50), ("units", 0.05)):
            point = {"reference": OTHER, "scaled_to": word}
            assert await read_once(source(device.port, {"a": point})) == {"a": flow_mw}
