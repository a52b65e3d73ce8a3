"""Oddities of real devices. The numbers are those of reports on libiec61850's tracker."""

import pytest

from tests.support.mms import POSITION, POWER, Quirky, bay, names_in, source
from tests.support.sources import reading

pytestmark = pytest.mark.peer
MANY = {f"l{n}": f"BAY1MEAS/MMXU{n}.TotW" for n in range(2, 14)}
FLOWS = {name: n for n, name in enumerate(MANY)}
DESCRIBE = "getVariableAccessAttributes"


@pytest.fixture(scope="module")
def device():
    values = {f"{reference}.mag.f": FLOWS[name] * 1e6 for name, reference in MANY.items()}
    with bay(dict.fromkeys(MANY.values(), ()), values) as started:
        yield started


def depth(request):
    return request[1][1]["itemID"].count("$")


def results(response):
    return response["listOfAccessResult"]


async def test_a_poll_is_one_request(device):
    async with Quirky(device.port) as odd, reading(source(odd.port, MANY)) as reader:
        await reader.becomes(FLOWS)
        odd.reads.clear()
        await reader.read()
    assert len(odd.reads) == 1


@pytest.mark.parametrize("ours, its", [({}, 256), ({"max_pdu": 256}, 65000)])
async def test_no_message_is_larger_than_was_agreed_178_498(device, ours, its):
    async with (
        Quirky(device.port, max_pdu=its) as odd,
        reading(source(odd.port, MANY, **ours)) as reader,
    ):
        await reader.becomes(FLOWS)
    assert 128 < odd.largest <= 256


@pytest.mark.parametrize(
    "how", [Quirky.ERROR, Quirky.REJECT, Quirky.HANG_UP, Quirky.SILENCE, "cut"]
)
async def test_a_device_that_takes_few_variables_is_soon_asked_for_no_more_178_498(device, how):
    def quirk(service, request, response):
        if service == "read" and len(names_in(request)) > 7:
            del results(response)[7:]
            return how
        return None

    async with (
        Quirky(device.port, quirk) as odd,
        reading(source(odd.port, MANY, timeout=1)) as reader,
    ):
        await reader.becomes(FLOWS)
        odd.reads.clear()
        assert await reader.outcome() == FLOWS
    assert 2 < max(map(len, odd.reads)) <= 7


@pytest.mark.parametrize("how", ["invalidated", Quirky.ERROR])
async def test_one_broken_object_fails_no_other_88(device, how):
    def quirk(service, request, response):
        if service == "read" and "MMXU3$MX$TotW" in (names := names_in(request)):
            results(response)[names.index("MMXU3$MX$TotW")] = "failure", 0
            return how
        return None

    async with Quirky(device.port, quirk) as odd, reading(source(odd.port, MANY)) as reader:
        await reader.becomes("MMXU3.TotW")
        with pytest.raises(Exception, match=r"is invalidated|cannot be read") as failure:
            await reader.read()
    assert {line.id for line in failure.value.rest.lines} == MANY.keys() - {"l3"}


@pytest.mark.parametrize("refused", [range(2), range(1, 9)])
async def test_a_device_may_describe_no_whole_node_or_nothing_else_96(device, refused):
    def quirk(service, request, response):
        return Quirky.ERROR if service == DESCRIBE and depth(request) in refused else None

    point = {"reference": POWER, "breaker_reference": POSITION}
    async with Quirky(device.port, quirk) as odd, reading(source(odd.port, {"a": point})) as reader:
        await reader.becomes({"a": 50})
        assert not (await reader.read()).notes


async def test_units_that_cannot_be_had_are_not_assumed(device, monkeypatch):
    monkeypatch.setattr("node.sources.iec61850.source._ASK_AGAIN_SECONDS", 0)

    def undescribed(service, request, response):
        return Quirky.ERROR if service == DESCRIBE and "$CF$" in request[1][1]["itemID"] else None

    def unread(service, request, response):
        if service == "read" and (names := names_in(request)):
            results(response)[names.index("MMXU1$CF$TotW$units")] = "failure", 2

    async with Quirky(device.port, undescribed) as odd, reading(source(odd.port)) as reader:
        await reader.becomes("cannot be described: the device answers with resource error 4")
        odd.quirk = unread
        await reader.becomes("needs MMXU1$CF$TotW$units, which is unavailable for now")
        odd.quirk = None
        await reader.becomes({"a": 50})
    assert odd.associations == 1


@pytest.mark.parametrize(
    "bits, wanted",
    [
        ("00", {"a": 50}),
        ("0" * 16, {"a": 50}),
        ("00000001", "marked old"),
        ("", "no string of bits"),
    ],
)
async def test_a_quality_may_have_fewer_or_more_than_13_bits_150(device, bits, wanted):
    def quirk(service, request, response):
        if service == "read":
            results(response)[0][1][1][2] = "bit-string", [each == "1" for each in bits]

    async with Quirky(device.port, quirk) as odd, reading(source(odd.port)) as reader:
        await reader.becomes(wanted, seconds=10)


async def test_a_value_that_has_not_its_described_parts_is_not_guessed_at_502(device, monkeypatch):
    monkeypatch.setattr("node.sources.iec61850.source._ASK_AGAIN_SECONDS", 3600)

    def quirk(service, request, response):
        if service == "read" and names_in(request)[0] == "MMXU1$MX$TotW":
            results(response)[0][1][1].insert(0, ("structure", [("integer", 7)]))

    points = {"a": POWER, "b": MANY["l3"]}
    async with Quirky(device.port, quirk) as odd, reading(source(odd.port, points)) as reader:
        await reader.becomes("MMXU1.TotW is not built as the device has described it")
        with pytest.raises(Exception, match="is not built") as failure:
            await reader.read()
    assert [line.id for line in failure.value.rest.lines] == ["b"]


async def test_reports_and_answers_that_nobody_asked_for_are_passed_over(device):
    stray = {"invokeID": 30_000, "service": ("read", {"listOfAccessResult": [("failure", 1)]})}
    named = "variableListName", ("vmd-specific", "RPT")
    report = {"variableAccessSpecification": named, "listOfAccessResult": []}
    async with Quirky(device.port) as odd, reading(source(odd.port)) as reader:
        await reader.becomes({"a": 50})
        for odd.unasked in (
            ("confirmed-ResponsePDU", stray),
            ("unconfirmed-PDU", {"service": ("informationReport", report)}),
        ):
            assert await reader.outcome() == {"a": 50}
    assert odd.associations == 1


async def test_a_device_that_keeps_throwing_us_out_is_left_to_its_other_clients_137(device):
    def quirk(service, request, response):
        return Quirky.HANG_UP if service == "read" and len(odd.reads) % 2 == 0 else None

    async with Quirky(device.port, quirk) as odd, reading(source(odd.port)) as reader:
        await reader.becomes("on standby for 900 s")
    assert odd.associations == 3
