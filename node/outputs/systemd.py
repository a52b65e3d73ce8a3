"""Readiness and watchdog messages, as sd_notify(3) defines them."""

import asyncio
import contextlib
import os
import socket
import time


class Systemd:
    def __init__(self) -> None:
        # Taken out of the environment, so that the alarm command cannot speak for us.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        period = os.environ.pop("WATCHDOG_USEC", "")
        is_ours = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._watchdog_seconds = int(period) / 1e6 if period.isdecimal() and is_ours else 0

    def notify(self, message: str) -> None:
        if not self._address:
            return
        if message == "RELOADING=1":
            message += f"\nMONOTONIC_USEC={time.monotonic_ns() // 1000}"
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
        ):
            sender.setblocking(False)
            sender.sendto(message.encode(), self._address)

    async def run(self) -> None:
        """Shares the event loop with gossip, so it falls silent if that is stuck."""
        while self._watchdog_seconds:
            self.notify("WATCHDOG=1")
            await asyncio.sleep(self._watchdog_seconds / 3)
