"""An MMS association that can list, describe and read, and has no other request.

hat-drivers gives the layers below, and the encoding. Its MMS client would end the association on
a 64-bit float or a rejected request, and does not tell which size of message was agreed.
"""

import asyncio
import contextlib
import itertools
import logging
import re
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any, NamedTuple

from hat.drivers import acse, net
from hat.drivers.mms.connection import _decode, _encode

from node.errors import UserError, cause_of
from node.sources.iec61850.config import USUAL_ADDRESSING, Addressing
from node.sources.iec61850.mms import Refused, Shape, Variable, named, result_of, shape_of
from node.system import clock
from protocol.events import Address

# It logs a traceback for each bad frame. Our callers report a failure once.
logging.getLogger("hat").setLevel(logging.CRITICAL)

_SYNTAX, _CONTEXT = (1, 0, 9506, 2, 1), (1, 0, 9506, 2, 3)
_PARAMETERS = [bit in (0, 1, 2, 3, 7) for bit in range(11)]  # str1, str2, vnam, valt and vlis
_SERVICES = [bit in (1, 4, 6, 83) for bit in range(85)]  # list, read, describe and conclude
_NESTING = 10
_VARIABLES, _DOMAINS = 0, 9
_ABSENT = {("access", 2), ("definition", 1)}
_OURS, _CALLED_T_SELECTOR = b"\0\1", 0xC2
_MAX_NAMES = 500_000
_GOODBYE_SECONDS = 0.3
# So that a device which keeps one in 16 signed bits can echo it.
_INVOKE_IDS = 1 << 15
# In bytes: what a message has besides its variables, and a name besides its letters.
_HEADER, _NAME_HEADER = 32, 16
_USUAL_VALUE = 12
CHANGED = "is not built as the device has described it"


class HungUp(UserError):
    def __init__(self) -> None:
        super().__init__("the device hung up")


class _Selector(int):
    """hat-drivers gives each selector a fixed width, but to a device 01 is not 0001."""

    octets: bytes

    def to_bytes(self, *_: Any, **__: Any) -> bytes:
        return self.octets

    def __ne__(self, other: object) -> bool:
        return False  # it would refuse a device that answers under another


def _selector(octets: bytes) -> _Selector:
    selector = _Selector.from_bytes(octets)
    selector.octets = octets
    return selector


def _selectors(called: dict[str, Any]) -> dict[str, _Selector | int | None]:
    t, s, p = (bytes.fromhex(called[f"{layer}_selector"]) for layer in "tsp")
    return {
        # It would say that the called one has two bytes, so that goes as the tail of ours.
        "local_tsel": _selector(_OURS + bytes([_CALLED_T_SELECTOR, len(t)]) + t),
        "local_ssel": _selector(_OURS),
        "remote_ssel": _selector(s),
        "local_psel": 1,
        "remote_psel": _selector(p) if p else None,
    }


class Association:
    """One request at a time, which every device can take."""

    def __init__(self, connection: Any, max_pdu: int, timeout: float) -> None:
        self.max_pdu = max_pdu
        self._connection, self._timeout = connection, timeout
        self._invoke_ids = itertools.cycle(range(1, _INVOKE_IDS))
        self._awaited: tuple[int, asyncio.Future[tuple[str, Any]]] | None = None

    async def receive(self) -> None:
        """Must run beside any request. Ends only by raising why."""
        while True:
            try:
                kind, body = _decode((await self._connection.receive())[1])
            except ConnectionError:
                raise HungUp from None
            except Exception:  # the library has no class of its own
                raise UserError("the device's answer is not MMS that we can decode") from None
            if kind == "conclude-RequestPDU":
                raise HungUp
            is_an_answer = kind in ("confirmed-ResponsePDU", "confirmed-ErrorPDU", "rejectPDU")
            if is_an_answer and self._awaited:
                invoke_id, answer = self._awaited
                its_id = body.get("invokeID", body.get("originalInvokeID", invoke_id))
                if its_id == invoke_id and not answer.done():
                    answer.set_result((kind, body))
            await asyncio.sleep(0)  # a flood must not hold up the mesh

    async def names(self, device: str | None = None) -> list[str]:
        """Of the logical devices, or of the variables in one."""
        request: dict[str, Any] = {
            "objectClass": ("basicObjectClass", _VARIABLES if device else _DOMAINS),
            "objectScope": ("domainSpecific", device) if device else ("vmdSpecific", None),
        }
        found: dict[str, None] = {}
        while len(found) < _MAX_NAMES:
            answer, before = await self._ask("getNameList", request), len(found)
            found |= dict.fromkeys(page := answer["listOfIdentifier"])
            if not (page and answer.get("moreFollows", True)):
                return list(found)
            if len(found) == before:
                break
            request["continueAfter"] = page[-1]
        raise Refused("the device's list of names does not end")

    async def describe(self, variable: Variable) -> Shape:
        answer = await self._ask("getVariableAccessAttributes", ("name", _name_of(variable)))
        return shape_of(answer["typeDescription"])

    async def read(self, variables: Sequence[Variable]) -> list[Any]:
        """For each, its data, or text that says why there is none."""
        listed = [{"variableSpecification": ("name", _name_of(each))} for each in variables]
        request = {"variableAccessSpecification": ("listOfVariable", listed)}
        answer = await self._ask("read", request)
        if len(results := answer["listOfAccessResult"]) != len(variables):
            raise Refused(f"the device gives {len(results)} values for {len(variables)} names")
        return list(map(result_of, results))

    async def _ask(self, service: str, request: Any) -> Any:
        invoke_id, answer = next(self._invoke_ids), asyncio.get_running_loop().create_future()
        self._awaited = invoke_id, answer
        pdu = "confirmed-RequestPDU", {"invokeID": invoke_id, "service": (service, request)}
        try:
            async with asyncio.timeout(self._timeout):
                await self._connection.send((_SYNTAX, _encode(pdu)))
                kind, body = await answer
        except ConnectionError:
            raise HungUp from None
        if kind == "rejectPDU":
            raise Refused("the device rejects the request")
        if kind == "confirmed-ErrorPDU":
            error = tuple(body["serviceError"]["errorClass"])
            raise Refused("the device answers with {} error {}".format(*error), error in _ABSENT)
        if body["service"][0] != service:
            raise Refused("the device answers another question")
        return body["service"][1]


def _name_of(variable: Variable) -> Any:
    return "domain-specific", {"domainID": variable.device, "itemID": variable.item}


@contextlib.asynccontextmanager
async def associated(
    address: Address, addressing: Addressing, timeout: float
) -> AsyncIterator[Association]:
    called = dict(USUAL_ADDRESSING) | addressing.model_dump(exclude_none=True)
    async with asyncio.timeout(timeout):
        connection = await _connect(address, called)
    try:
        kind, body = _decode(connection.conn_res_user_data[1])
        if kind != "initiate-ResponsePDU":
            raise UserError("the device refuses to start MMS; does it allow one more client?")
        agreed = min(body.get("localDetailCalled") or called["max_pdu"], called["max_pdu"])
        yield Association(connection, agreed, timeout)
    finally:
        # A device has few associations, and may keep one for minutes that was not concluded.
        try:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_GOODBYE_SECONDS):
                    await connection.send((_SYNTAX, _encode(("conclude-RequestPDU", None))))
                    await connection.receive()
        finally:
            connection.close()


async def _connect(address: Address, called: dict[str, Any]) -> Any:
    initiate = {
        "localDetailCalling": called["max_pdu"],
        "proposedMaxServOutstandingCalling": 1,
        "proposedMaxServOutstandingCalled": 1,
        "proposedDataStructureNestingLevel": _NESTING,
        "initRequestDetail": {
            "proposedVersionNumber": 1,
            "proposedParameterCBB": _PARAMETERS,
            "servicesSupportedCalling": _SERVICES,
        },
    }
    try:
        return await acse.connect(
            net.TcpAddress(*address), [_SYNTAX], _CONTEXT,
            (_SYNTAX, _encode(("initiate-RequestPDU", initiate))),
            local_ap_title=(1, 1, 1, 999), local_ae_qualifier=12,
            remote_ap_title=tuple(map(int, re.findall(r"\d+", called["ap_title"]))),
            remote_ae_qualifier=called["ae_qualifier"], **_selectors(called),
        )  # fmt: skip
    except Exception as error:  # the library has no class of its own
        # The device has let us in under another selector, so it has no need of this one.
        if "presentation selectors" in str(error) and called["p_selector"]:
            return await _connect(address, called | {"p_selector": ""})
        if isinstance(error, UnicodeError):
            raise UserError("that is no host name") from None
        was_hung_up_on = isinstance(error, ConnectionResetError | BrokenPipeError)
        if isinstance(error, OSError) and error.args and not was_hung_up_on:
            raise UserError(cause_of(error)) from None
        raise UserError(
            "the device refuses the association; does it speak MMS on this port, and allow one "
            "more client? If so, take its selectors and ap_title from its SCD file"
        ) from None


class Batching:
    """How many variables a device takes in one read. It outlasts an association."""

    def __init__(self) -> None:
        self.most = 64
        self.proven = 0

    def note_failure(self, count: int) -> None:
        self.most = max(min(self.most, (count + 1) // 2), self.proven, 1)


class Answers(NamedTuple):
    asked_at: float
    data: dict[Variable, Any]  # text says why there is none


class Device:
    def __init__(self, association: Association, batching: Batching) -> None:
        self._association, self._batching = association, batching
        self._describes_parts = False
        self._nodes: dict[Variable, Shape] = {}

    def forget(self) -> None:
        self._nodes.clear()

    async def shape_of(self, variable: Variable) -> Shape:
        """None if it has no such structure. Raises Refused if that is not certain.

        Some devices describe only whole logical nodes. In others, those are too large for it.
        """
        node = Variable(variable.device, variable.path[:1])
        if node not in self._nodes:
            try:
                shape = await self._association.describe(variable)
            except Refused as refusal:
                if not self._describes_parts:
                    with contextlib.suppress(Refused):
                        self._nodes[node] = await self._association.describe(node)
                if node not in self._nodes:
                    if refusal.is_absent:
                        return None
                    raise
            else:
                self._describes_parts = True
                return shape
        shape = self._nodes[node]
        for name in variable.path[1:]:
            shape = (shape or {}).get(name)
        return shape

    async def read(self, shapes: Mapping[Variable, Shape]) -> Answers:
        asked_at, left = clock.now(), list(shapes)
        data: dict[Variable, Any] = {}
        while left:
            batch = left[: self._fitting(left, shapes)]
            data |= await self._read(batch)
            del left[: len(batch)]
        for variable, value in data.items():
            try:
                data[variable] = value if isinstance(value, str) else named(value, shapes[variable])
            except ValueError:
                data[variable] = CHANGED
        return Answers(asked_at, data)

    def _fitting(self, variables: list[Variable], shapes: Mapping[Variable, Shape]) -> int:
        request = answer = _HEADER
        for count, each in enumerate(variables[: self._batching.most]):
            request += len(each.device) + len(each.item) + _NAME_HEADER
            answer += _size_of(shapes[each])
            if max(request, answer) > self._association.max_pdu:
                return max(count, 1)
        return self._batching.most

    async def _read(self, batch: list[Variable]) -> dict[Variable, Any]:
        """A refusal may be for the number of variables, or for one of them."""
        try:
            values = await self._association.read(batch)
        except Refused as refusal:
            if len(batch) == 1:
                return {batch[0]: f"cannot be read: {refusal}"}
            self._batching.note_failure(len(batch))
            half = len(batch) // 2
            return await self._read(batch[:half]) | await self._read(batch[half:])
        except BaseException:  # too many can also make it hang up, or fall silent
            self._batching.note_failure(len(batch))
            raise
        self._batching.proven = max(self._batching.proven, len(batch))
        return dict(zip(batch, values, strict=True))


def _size_of(shape: Shape) -> int:
    return _USUAL_VALUE if shape is None else 4 + sum(map(_size_of, shape.values()))
