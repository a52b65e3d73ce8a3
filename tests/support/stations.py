"""Outstations with the habits that people report. Each frames its own messages."""

import asyncio
import struct
import time
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, datetime

from tests.support.mocks import Stalling, with_crc

STATION = 10
START, STARTED, STOP, STOPPED, TEST, TESTED = 0x07, 0x0B, 0x13, 0x23, 0x43, 0x83
CYCLIC, SPONTANEOUS, CONFIRMED, TERMINATED, INTERROGATED = 1, 3, 7, 10, 20


def u_frame(function):
    return bytes([0x68, 4, function, 0, 0, 0])


def s_frame(received):
    return struct.pack("<BBHH", 0x68, 4, 1, received << 1)


def i_frame(sent, received, asdu):
    return struct.pack("<BBHH", 0x68, 4 + len(asdu), sent << 1, received << 1) + asdu


async def next_frame(reader):
    head = await reader.readexactly(2)
    return head + await reader.readexactly(head[1])


def interrogation(cause, station=STATION):
    return struct.pack("<BBBBH", 100, 1, cause, 0, station) + bytes([0, 0, 0, 20])


def report(ioa, value, cause, at=None, flags=0):
    """A short float, or a single point if it is a bool. `at` is Unix time, for a time tag."""
    if isinstance(value, bool):
        kinds, element = (1, 30), bytes([value | flags])
    else:
        kinds, element = (13, 36), struct.pack("<fB", value, flags)
    if at is not None:
        t = datetime.fromtimestamp(at, UTC)
        fields = 1000 * t.second + t.microsecond // 1000, t.minute, t.hour, t.day, t.month
        element += struct.pack("<H5B", *fields, t.year % 100)
    header = struct.pack("<BBBBH", kinds[at is not None], 1, cause, 0, STATION)
    return header + ioa.to_bytes(3, "little") + element


@dataclass
class Iec104Station(Stalling):
    values: dict  # by object address, in the order of its answers
    clock_error: float = 0
    k: int = 12
    confirms: bool = True
    terminates: bool = True
    refuses: bool = False
    answer_cause: int = INTERROGATED
    answer_seconds: float = 0  # from putting its answer together until it is sent
    left_out: set = field(default_factory=set)
    early: list = field(default_factory=list)  # ASDUs that it sends before it confirms the start
    backlog: list = field(default_factory=list)  # and those after its next answer
    on_standby: str | None = None  # to an interrogation, it then is "silent" or "hangs up"
    starts: int = 0
    interrogations: int = 0
    _writer: object = None

    def change(self, ioa, value, tagged=True):
        """The event for it, which is not yet sent."""
        self.values[ioa] = value
        return report(ioa, value, SPONTANEOUS, time.time() + self.clock_error if tagged else None)

    def send(self, *asdus):
        if self._writer in self.writers and not self.on_standby:
            self._queue += asdus
            while self._queue and self._sent - self._acknowledged < self.k:
                self.write(self._writer, i_frame(self._sent, self._received, self._queue.popleft()))
                self._sent += 1

    def say(self, function):
        self.write(self._writer, u_frame(function))

    async def serve(self, reader, writer):
        answers = asyncio.Queue()
        answering = asyncio.create_task(self._keep_answering(answers))
        try:
            while self._take(await next_frame(reader), writer, answers):
                pass
        finally:
            answering.cancel()

    def _take(self, frame, writer, answers):
        if frame[2] == START:
            self.starts += 1
            self._writer, self._queue, self.on_standby = writer, deque(), None
            self._sent = self._received = self._acknowledged = 0
            self.send(*self.early)
            self.write(writer, u_frame(STARTED))
        elif frame[2] == TEST:
            self.write(writer, u_frame(TESTED))
        elif frame[2] & 3 != 3 and writer is self._writer:
            self._acknowledged = int.from_bytes(frame[4:6], "little") >> 1
            if not frame[2] & 1:
                if self.on_standby == "hangs up":
                    return False
                assert frame[6:] == interrogation(6)
                self._received += 1
                self.interrogations += 1
                self.write(writer, s_frame(self._received))
                answers.put_nowait(None)
            self.send()
        return True

    async def _keep_answering(self, answers):
        while True:
            await answers.get()
            if self.refuses:
                self.send(interrogation(CONFIRMED | 0x40))
                continue
            self.send(*[interrogation(CONFIRMED)] * self.confirms)
            listed = [each for each in self.values.items() if each[0] not in self.left_out]
            await asyncio.sleep(self.answer_seconds)
            self.send(*(report(*each, self.answer_cause) for each in listed))
            self.send(*[interrogation(TERMINATED)] * self.terminates, *self.backlog)
            self.backlog = []


def _with_check(block):
    return with_crc(block, polynomial=0xA6BC, start=0, flipped=0xFFFF)


def analog(index, value, flags=1):
    return struct.pack("<BBBHHBf", 30, 5, 1, index, index, flags, value)


def analog_event(index, value):
    return struct.pack("<BBBBBBf", 32, 5, 0x17, 1, index, 1, value)


@dataclass
class Dnp3Station(Stalling):
    values: dict  # by index
    flags: int = 1
    answer_seconds: float = 0
    left_out: set = field(default_factory=set)
    events: bytes = b""  # put after the present values
    ranges: str = "read"  # or "refused", or "ignored"
    segment_bytes: int = 249
    link_function: int = 4  # 3 asks for an acknowledgement
    spoil: object = None  # from the frames of an answer to those that are sent
    qualifiers: list = field(default_factory=list)
    _segments: int = 0

    def frames(self, control, function, objects, iin=0):
        fragment, size, frames = (
            bytes([control, function, 0, iin]) + objects,
            self.segment_bytes,
            [],
        )
        for start in range(0, len(fragment), size):
            self._segments += 1
            ends = 0x40 * (start == 0) | 0x80 * (start + size >= len(fragment))
            data = bytes([ends | self._segments % 64]) + fragment[start : start + size]
            head = struct.pack("<BBBBHH", 5, 0x64, 5 + len(data), 0x40 | self.link_function, 1, 10)
            blocks = [head, *(data[i : i + 16] for i in range(0, len(data), 16))]
            frames.append(b"".join(map(_with_check, blocks)))
        return frames

    def send(self, frames):
        for writer in self.writers:
            self.write(writer, b"".join(frames))

    async def serve(self, reader, writer):
        while True:
            size, to = struct.unpack("<2xBxH4x", await reader.readexactly(10))
            size -= 5
            blocks = [await reader.readexactly(min(size - i, 16) + 2) for i in range(0, size, 16)]
            request = b"".join(each[:-2] for each in blocks)[1:]
            if request[1:2] != b"\x01" or to != STATION:
                continue
            self.qualifiers.append(request[4])
            listed = [each for each in self.values.items() if each[0] not in self.left_out]
            objects, iin = b"".join(analog(*each, self.flags) for each in listed) + self.events, 0
            if request[4] != 6 and self.ranges == "ignored":
                continue
            if request[4] != 6 and self.ranges == "refused":
                objects, iin = b"", 4
            await asyncio.sleep(self.answer_seconds)
            frames = self.frames(0xC0 | request[0] & 15, 129, objects, iin)
            self.write(writer, b"".join(self.spoil(frames) if self.spoil else frames))
