"""Running one daemon as a process."""

import asyncio
import signal
from collections.abc import Callable
from pathlib import Path

from node.daemon import Daemon

LoopFactory = Callable[[], asyncio.AbstractEventLoop]


def loop_factory() -> LoopFactory:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop


def run_node(config: Path, phase: float = 0.0, lifeline: int | None = None) -> None:
    """Runs until SIGTERM or SIGINT, or until the descriptor `lifeline` closes at its far end."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # by default it would kill us while we start
    with asyncio.Runner(loop_factory=loop_factory()) as runner:
        runner.run(_serve(config, phase, lifeline))


async def _serve(config: Path, phase: float, lifeline: int | None) -> None:
    daemon = Daemon(config, phase)
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, daemon.stopping.set)
    loop.add_signal_handler(signal.SIGHUP, daemon.reload)
    if lifeline is None:
        loop.add_signal_handler(signal.SIGINT, daemon.stopping.set)
    else:
        loop.add_reader(lifeline, daemon.stopping.set)
    await daemon.run()
