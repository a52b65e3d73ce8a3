"""A bay on libiec61850, two ways to stand between it and its client, and a mock of one."""

import asyncio
import contextlib
import socket
from dataclasses import dataclass, field
from functools import partial

from tests.support.equipment import is_listening
from tests.support.mocks import Server
from tests.support.peers import Peer
from tests.support.processes import free_port, wait_for

POWER, POSITION = "BAY1MEAS/MMXU1.TotW", "BAY1CTRL/XCBR1.Pos"
WATTS, OPEN, CLOSED = 38, 1, 2


@contextlib.contextmanager
def bay(meters=None, values=None, associations=5, port=None, settings=()):
    """It has POWER at 50 MW and a closed POSITION, beside the meters given with their options."""
    with Peer("Iec61850Device", port) as device:
        for reference, options in ({POWER: ["instMag", "units"]} | (meters or {})).items():
            device("meter", reference, *options)
        for reference in settings:
            device("setting", reference)
        device("breaker", POSITION)
        device("start", associations)
        usual = {f"{POWER}.instMag.f": 5e7, f"{POWER}.units.SIUnit": WATTS}
        values = usual | {f"{POSITION}.stVal": CLOSED} | (values or {})
        device("set", {key: value for key, value in values.items() if value is not None})
        wait_for(lambda: is_listening(device.port))
        wait_for(lambda: device("associations") == 0)
        yield device


def source(port, points=None, **keys):
    """`points` gives each id its reference, or its keys."""
    listed = [
        {"id": name, "limit_mw": 100} | ({"reference": x} if isinstance(x, str) else x)
        for name, x in (points or {"a": POWER}).items()
    ]
    return {"kind": "iec61850", "host": "127.0.0.1", "port": port, "points": listed, **keys}


@dataclass
class Recorder(Server):
    """A TCP proxy that keeps what clients send, and takes it apart without hat-drivers."""

    target: int
    sent: list = field(default_factory=list)

    async def serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
        self.sent.append(kept := bytearray())
        await asyncio.gather(
            self._copy(reader, far_writer, kept), self._copy(far_reader, writer, bytearray())
        )

    async def _copy(self, reader, writer, kept):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                kept += data
                writer.write(data)

    def services(self):
        """The tag of each request's service; for any other MMS message, its own in hex."""
        found = []
        for stream in map(bytes, self.sent):
            while len(stream) >= 4 and len(stream) >= (length := int.from_bytes(stream[2:4])):
                packet, stream = stream[:length], stream[length:]
                if packet[4:11] == bytes.fromhex("02f08001000100"):  # data, of an open session
                    ((_, listed),) = _elements(_elements(packet[11:])[0][1])
                    ((tag, pdu),) = _elements(_elements(listed)[-1][1])
                    found.append(_elements(pdu)[1][0] & 0x1F if tag == 0xA0 else hex(tag))
        return found


def _elements(data):
    found = []
    while data:
        start = 2 + (data[1] & 0x7F if data[1] & 0x80 else 0)
        end = start + (int.from_bytes(data[2:start]) if start > 2 else data[1])
        found.append((data[0], data[start:end]))
        data = data[end:]
    return found


class Quirky:
    """Makes a device odd.

    `quirk(service, request, response)` may change the response, or return one of the names below.
    """

    ERROR, ABSENT, REJECT, HANG_UP, SILENCE = "error", "absent", "reject", "hang up", "silence"

    def __init__(self, target, quirk=None, max_pdu=65000):
        self._target, self.quirk, self._max_pdu = target, quirk, max_pdu
        self.port = free_port(socket.SOCK_STREAM)
        self.largest, self.reads, self.associations, self.unasked = 0, [], 0, None

    async def __aenter__(self):
        from hat.drivers import acse, net

        address = net.TcpAddress("127.0.0.1", self.port)
        agree = partial(_agree, self._max_pdu)
        self._server = await acse.listen(agree, self._serve, address, bind_connections=True)
        return self

    async def __aexit__(self, *_):
        await self._server.async_close()

    async def _serve(self, client):
        from hat.drivers import acse, net
        from hat.drivers.mms.connection import _decode, _encode, _encoder

        self.associations += 1
        syntax, address = client.conn_req_user_data[0], net.TcpAddress("127.0.0.1", self._target)
        device = await acse.connect(
            address, [syntax], (1, 0, 9506, 2, 3), client.conn_req_user_data
        )
        try:
            while (pdu := _decode(entity := (await client.receive())[1]))[0][:9] == "confirmed":
                number, (service, request) = pdu[1]["invokeID"], pdu[1]["service"]
                await device.send((syntax, entity))
                answer = _decode(its_entity := (await device.receive())[1])
                sizes = (len(_encoder.encode_entity(each)) for each in (entity, its_entity))
                self.largest = max(self.largest, *sizes)
                self.reads += [names_in(request)] if service == "read" else []
                response = answer[1].get("service", (None, None))[1]
                match self.quirk and self.quirk(service, request, response):
                    case self.HANG_UP:
                        return
                    case self.SILENCE:
                        continue
                    case self.REJECT:
                        reason = "confirmed-requestPDU", 4
                        answer = "rejectPDU", {"originalInvokeID": number, "rejectReason": reason}
                    case self.ERROR | self.ABSENT as how:
                        error = {
                            "errorClass": ("access", 2) if how == self.ABSENT else ("resource", 4)
                        }
                        answer = "confirmed-ErrorPDU", {"invokeID": number, "serviceError": error}
                for each in filter(None, (self.unasked, answer)):
                    await client.send((syntax, _encode(each)))
        finally:
            client.close()
            device.close()


class MmsStation:
    """For virtual time. LD/MMXUn.TotW has `values[n]`, and the answer leaves after a delay."""

    port = 102

    def __init__(self, values):
        self.values, self.left_out, self.delays = values, set(), lambda: [0]

    async def __aenter__(self):
        from hat.drivers import acse, net

        address = net.TcpAddress("127.0.0.1", self.port)
        self._server = await acse.listen(partial(_agree, 128), self._serve, address)
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def _serve(self, client):
        from hat.drivers.mms.connection import _decode, _encode

        async def send(pdu, delay):
            await asyncio.sleep(delay)
            await client.send((client.conn_req_user_data[0], _encode(pdu)))

        while (pdu := _decode((await client.receive())[1]))[0] == "confirmed-RequestPDU":
            service, request = pdu[1]["service"]
            if service == "read":
                answer = {"listOfAccessResult": list(map(self._result, names_in(request)))}
            else:
                parts = {"mag": _structure({"i": ("integer", 32)}), "q": ("bit-string", -13)}
                is_measured = "$MX$" in request[1][1]["itemID"]
                answer = {
                    "mmsDeletable": False,
                    "typeDescription": _structure(is_measured and parts),
                }
            for delay in self.delays():
                pdu = "confirmed-ResponsePDU", pdu[1] | {"service": (service, answer)}
                client.async_group.spawn(send, pdu, delay)

    def _result(self, item):
        if (point := int(item[4])) in self.left_out:
            return "failure", 2
        magnitude = "structure", [("integer", self.values[point])]
        return "success", ("structure", [magnitude, ("bit-string", [False] * 13)])


def _structure(parts):
    listed = [
        {"componentName": name, "componentType": ("typeDescription", part)}
        for name, part in (parts or {}).items()
    ]
    return "structure", {"components": listed}


def _agree(max_pdu, _, user_data):
    from hat.drivers.mms.connection import _encode

    detail = {"negotiatedParameterCBB": [True] * 11, "servicesSupportedCalled": [True] * 85}
    agreed = {
        "localDetailCalled": max_pdu,
        "negotiatedMaxServOutstandingCalling": 1,
        "negotiatedMaxServOutstandingCalled": 1,
        "initResponseDetail": detail | {"negotiatedVersionNumber": 1},
    }
    return user_data[0], _encode(("initiate-ResponsePDU", agreed))


def names_in(read):
    listed = read["variableAccessSpecification"][1]
    return [each["variableSpecification"][1][1]["itemID"] for each in listed]
