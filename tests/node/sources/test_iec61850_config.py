"""Object references, and what else an IEC 61850 source is told."""

import pytest

from node.errors import UserError
from node.sources.iec61850.mms import measurement_reference, position_reference
from tests.support.mms import POWER, source
from tests.support.sources import measured


@pytest.mark.parametrize(
    "text, attribute",
    [
        (POWER, ""), (f"{POWER} [MX]", ""), ("BAY1MEAS/MMXU1.MX.TotW", ""),
        (f"{POWER}.instMag", "instMag"), ("BAY1MEAS/MMXU1$MX$TotW$mag$f", "mag.f"),
    ],
)  # fmt: skip
def test_the_spellings_of_one_object(text, attribute):
    reference = measurement_reference(text)
    assert (reference.under("MX").item, reference.device) == ("MMXU1$MX$TotW", "BAY1MEAS")
    assert ".".join(reference.attribute) == attribute


@pytest.mark.parametrize("text", ["A/XCBR1.Pos", "A/XCBR1.Pos.stVal", "A/XCBR1$ST$Pos$stVal"])
def test_the_spellings_of_one_position(text):
    assert position_reference(text).under("ST").item == "XCBR1$ST$Pos"


@pytest.mark.parametrize(
    "points, keys, words",
    [
        ({"a": "MMXU1.TotW"}, {}, "not an object reference like BAY1MEAS/MMXU1.TotW"),
        ({"a": "A/MMXU1"}, {}, "not an object reference"),
        ({"a": "A/MMXU1$CF$TotW"}, {}, "functional constraint MX"),
        ({"a": "A/MMXU1.W.phsA.cVal.ang"}, {}, "is no magnitude"),
        ({"a": {"reference": POWER, "breaker_reference": "A/CSWI1$CO$Pos"}}, {}, "constraint ST"),
        ({"a": {"reference": POWER, "breaker_inverted": True}}, {}, "without breaker_reference"),
        ({"a": POWER, "b": POWER}, {}, "have the same reference"),
        (None, {"t_selector": "1"}, "bytes in hexadecimal"),
        (None, {"ap_title": "x"}, "is not like"),
        (
            {x: {"reference": f"A/MMXU{x}.TotW", "s_selector": f"0{x}"} for x in "12"}, {},
            "has another s_selector",
        ),
    ],
)  # fmt: skip
def test_mistakes_are_named(points, keys, words):
    with pytest.raises(UserError, match=words):
        measured(source(102, points, **keys))
