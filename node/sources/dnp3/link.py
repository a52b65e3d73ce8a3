"""One TCP connection to DNP3 outstations. It can send only READ, CONFIRM and link replies.

dnp3py frames and parses. Its own runner is not used, because it answers no keep-alive.
"""

import asyncio
import contextlib
import itertools
import struct
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dnp3.application.builder import build_read_request
from dnp3.application.fragment import ObjectBlock, RequestFragment, ResponseFragment
from dnp3.application.header import RequestHeader
from dnp3.application.parser import ParseError, parse_response
from dnp3.application.qualifiers import ObjectHeader
from dnp3.core.enums import FunctionCode
from dnp3.datalink.builder import build_ack, build_link_status, build_unconfirmed_user_data
from dnp3.datalink.frame import DataLinkFrame
from dnp3.datalink.parser import FrameParser
from dnp3.transport.reassembler import Reassembler, ReassemblyError
from dnp3.transport.segment import TransportSegment

from node.errors import UserError

# The link layer's functions, from the outstation.
_RESET, _TEST, _CONFIRMED_DATA, _DATA, _KEEP_ALIVE = 0, 2, 3, 4, 9
_START_AND_STOP, _ALL_POINTS = 0x01, 0x06  # the qualifiers
_SEQUENCES, _SEGMENTS = 16, 64
_MAX_FRAGMENT_BYTES = 4096
_MAX_FRAGMENTS = 64
MAX_RANGES = 30  # fit one frame


class OutstationHungUp(UserError):
    def __init__(self) -> None:
        super().__init__("the outstation hung up; does it allow our address, and one more master?")


class Range(NamedTuple):
    group: int
    variation: int
    start: int
    stop: int


@dataclass
class _Response:
    sequence: int  # of its next fragment
    fragments: list[bytes] = field(default_factory=list)
    complete: asyncio.Event = field(default_factory=asyncio.Event)


class Dnp3Link:
    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        master: int,
        outstations: Collection[int],
    ) -> None:
        self.stranger: tuple[int, int] | None = None  # source and destination of a frame not for us
        self._reader, self._writer, self._master = reader, writer, master
        self._assembly = {each: Reassembler(_MAX_FRAGMENT_BYTES) for each in outstations}
        self._sequences = {each: itertools.count() for each in outstations}
        self._segments = itertools.count()
        self._last_segment: dict[int, bytes] = {}
        self._awaited: dict[int, _Response] = {}  # by outstation

    async def read(
        self, outstation: int, ranges: Sequence[Range], all_points: bool = False
    ) -> list[bytes]:
        """The fragments of the response. `all_points` asks for the whole of each range's group."""
        blocks = tuple(
            ObjectBlock(ObjectHeader(group, variation, _START_AND_STOP), struct.pack("<HH", *ends))
            for group, variation, *ends in ranges
        )
        if all_points:
            kinds = dict.fromkeys(each[:2] for each in ranges)
            blocks = tuple(ObjectBlock(ObjectHeader(*kind, _ALL_POINTS), b"") for kind in kinds)
        sequence = next(self._sequences[outstation]) % _SEQUENCES
        response = self._awaited[outstation] = _Response(sequence)
        self._send(outstation, build_read_request(blocks, sequence))
        await response.complete.wait()
        return response.fragments

    async def receive(self) -> None:
        """Ends only by raising why it did."""
        parser = FrameParser()
        with contextlib.suppress(ConnectionError):
            while data := await self._reader.read(1024):
                for frame in parser.feed(data):
                    self._on_frame(frame)
                await self._writer.drain()
                await asyncio.sleep(0)  # a flood must not hold up the mesh
        raise OutstationHungUp

    def _on_frame(self, frame: DataLinkFrame) -> None:
        source, control = frame.header.source, frame.header.control
        if source not in self._assembly or frame.header.destination != self._master:
            self.stranger = source, frame.header.destination
            return
        if control.dir_from_master or not control.prm:
            return
        if control.function_code == _KEEP_ALIVE:
            self._writer.write(build_link_status(source, self._master, True).to_bytes())
        if control.function_code in (_RESET, _TEST, _CONFIRMED_DATA):
            self._writer.write(build_ack(source, self._master, True).to_bytes())
        if control.function_code in (_CONFIRMED_DATA, _DATA) and frame.user_data:
            try:
                segment = TransportSegment.from_bytes(frame.user_data)
                # A link that misses our acknowledgement sends the frame again.
                if frame.user_data == self._last_segment.get(source) and not segment.is_first:
                    return
                self._last_segment[source] = frame.user_data
                if fragment := self._assembly[source].add(segment):
                    self._on_fragment(source, parse_response(fragment.data), fragment.data)
            except (ReassemblyError, ParseError) as error:
                raise UserError(f"the outstation's answer is garbled: {error}") from None

    def _on_fragment(self, source: int, response: ResponseFragment, data: bytes) -> None:
        control = response.header.control
        if control.con:  # until then, an outstation holds back its answers
            confirm = RequestHeader.build(FunctionCode.CONFIRM, seq=control.seq, uns=control.uns)
            self._send(source, RequestFragment(confirm))
        awaited = self._awaited.get(source)
        if not awaited or response.header.function != FunctionCode.RESPONSE or control.uns:
            return
        if control.seq != awaited.sequence or control.fir == bool(awaited.fragments):
            return
        awaited.fragments.append(data)
        if len(awaited.fragments) > _MAX_FRAGMENTS:
            raise UserError("the outstation's answer does not end")
        awaited.sequence = (control.seq + 1) % _SEQUENCES
        if control.fin:
            self._awaited.pop(source).complete.set()

    def _send(self, outstation: int, request: RequestFragment) -> None:
        number = next(self._segments) % _SEGMENTS
        segment = TransportSegment.build(True, True, number, request.to_bytes())
        frame = build_unconfirmed_user_data(outstation, self._master, True, segment.to_bytes())
        self._writer.write(frame.to_bytes())
