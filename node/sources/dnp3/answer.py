"""The inputs in one outstation's answer to a poll."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from dnp3.application.fragment import ResponseFragment, TruncationReason
from dnp3.application.parser import parse_response
from dnp3.core.flags import IIN
from dnp3.master.double_bit import DoubleBitValue
from dnp3.master.handler import AnalogValue, BinaryValue, DefaultSOEHandler, ResponseInfo
from dnp3.master.master import Master

from node.sources.base.stations import Position

# It logs each unknown object, unthrottled. Here that is the reason for a missing point.
logging.getLogger("dnp3").setLevel(logging.CRITICAL)

SINGLE, DOUBLE, ANALOG = 1, 3, 30  # the groups of inputs
FLOATS = (5, 6)  # variations
WITH_FLAGS = 2  # the variation, for positions
_ONLINE, _FORCED = 0x01, 0x18
_FLAGS = {0x02: "not yet set", 0x04: "cut off from its device", _FORCED: "forced"}
_ANALOG_FLAGS = {**_FLAGS, 0x20: "over range", 0x40: "out of calibration"}
_POSITION_FLAGS = {**_FLAGS, 0x20: "chattering"}
_BALKING = IIN.NO_FUNC_CODE_SUPPORT | IIN.OBJECT_UNKNOWN | IIN.PARAMETER_ERROR
_WRONG_LENGTH = TruncationReason.TRAILING_OCTETS, TruncationReason.DATA_SHORTER_THAN_DECLARED
_NAMES = {SINGLE: "binary input", DOUBLE: "double-bit input", ANALOG: "analog input"}


class Answer(DefaultSOEHandler):
    def __init__(self, fragments: Iterable[bytes], variation: int, accept_forced: bool) -> None:
        super().__init__()
        self._inputs: dict[tuple[int, int], tuple[float, int]] = {}
        self._ignored = _FORCED * accept_forced
        self._absence = "is not in the outstation's answer; check the index"
        self._refusal: str | None = None
        self.balks = False  # at the request, or at a part of it
        master = Master(handler=self)
        for fragment in fragments:
            self._check(response := parse_response(fragment), variation)
            # Events may be of any age, and the library hands them over like present values.
            static = [each for each in response.objects if each.header.group in _NAMES]
            master.process_response(replace(response, objects=static).to_bytes())

    def has(self, group: int, index: int) -> bool:
        return (group, index) in self._inputs

    def number(self, group: int, index: int) -> float | str:
        """Text says why there is none. A position is numbered as a double point."""
        name = f"{_NAMES[group]} {index}"
        if self._refusal or not self.has(group, index):
            return self._refusal or f"{name} {self._absence}"
        number, flags = self._inputs[group, index]
        meanings = _ANALOG_FLAGS if group == ANALOG else _POSITION_FLAGS
        found = [word for bits, word in meanings.items() if flags & bits & ~self._ignored]
        if not flags & _ONLINE:
            found.insert(0, "offline")
        return f"{name} is {' and '.join(found)}" if found else number

    def on_analog_input(self, values: list[AnalogValue], info: ResponseInfo) -> None:
        self._inputs |= {(ANALOG, each.index): (each.value, each.quality) for each in values}

    def on_binary_input(self, values: list[BinaryValue], info: ResponseInfo) -> None:
        for each in values:
            position = Position.ON if each.value else Position.OFF
            self._inputs[SINGLE, each.index] = position.value, each.quality

    def on_double_bit_input(self, values: list[DoubleBitValue], info: ResponseInfo) -> None:
        self._inputs |= {(DOUBLE, each.index): (each.state.value, each.quality) for each in values}

    def _check(self, response: ResponseFragment, variation: int) -> None:
        advice = "if it holds whole numbers, set variation = 1"
        if cut := response.truncation:
            self._absence = (
                f"did not come before an object that cannot be read (group {cut.group}, "
                f"variation {cut.variation})"
            )
        elif response.header.iin & IIN.OBJECT_UNKNOWN:
            self._absence = f"is of a kind that the outstation does not know; {advice}"
        if cut and cut.reason in _WRONG_LENGTH:  # so what came before may be misread too
            self._refusal = "the length of the outstation's answer does not fit its objects"
        self.balks |= bool(response.header.iin & _BALKING)
        if response.header.iin & IIN.CONFIG_CORRUPT:
            self._refusal = "the outstation says that its configuration is corrupt"
        given = {each.header.variation for each in response.objects if each.header.group == ANALOG}
        if variation in FLOATS and given - set(FLOATS):
            self._refusal = f"the outstation gives integers where floats were asked for; {advice}"
