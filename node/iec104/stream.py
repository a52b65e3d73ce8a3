"""A connection as hat-drivers wants one. Its own would lose the cause of a TLS failure."""

import asyncio
import ssl
from typing import Any

from hat import aio
from hat.drivers import net

from node.network.tls import SHUTDOWN_SECONDS


class Stream:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.ssl_object = writer.get_extra_info("ssl_object")
        self.tls_failure: ssl.SSLError | None = None
        # A peer that has gone already has no address.
        ends = (writer.get_extra_info(each) or ("::", 0) for each in ("sockname", "peername"))
        self.info = net.TcpConnectionInfo(None, *(net.TcpAddress(*each[:2]) for each in ends))
        self.async_group: Any = aio.Group()
        self.async_group.spawn(aio.call_on_cancel, self._close)
        self._reader, self._writer = reader, writer

    async def readexactly(self, count: int) -> bytes:
        try:
            return await self._reader.readexactly(count)
        except (OSError, EOFError) as error:
            raise self._ended_by(error) from None

    async def write(self, data: bytes) -> None:
        if self._writer.is_closing():
            raise self._ended_by(self._reader.exception())
        self._writer.write(data)
        await self.drain()

    async def drain(self) -> None:
        try:
            await self._writer.drain()
        except OSError as error:
            raise self._ended_by(error) from None

    def _ended_by(self, error: BaseException | None) -> ConnectionError:
        if isinstance(error, ssl.SSLError):
            self.tls_failure = error
        return ConnectionError()

    def _close(self) -> None:
        if not self._writer.is_closing():
            self._writer.close()
            asyncio.get_running_loop().call_later(SHUTDOWN_SECONDS, self._writer.transport.abort)
