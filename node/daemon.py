"""The asyncio adapter: joins one engine to a socket, a clock, a source and the outputs."""

import asyncio
import logging
import math
import os
import random
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from node.config.certificates import Certificates
from node.config.node import NodeConfig
from node.errors import UserError
from node.network.addresses import format_address, parse_address
from node.network.keys import key_id, permission_warning
from node.network.resolver import Resolver
from node.network.transport import DropLog, Transport
from node.outputs import warnings as warn
from node.outputs.lookahead import lookout_warnings
from node.outputs.page.data import PageData
from node.outputs.reporter import Reporter
from node.outputs.requests import SurveyRequests, push_commands
from node.outputs.status import snapshot
from node.outputs.status_keys import Status
from node.outputs.status_socket import StatusSocket
from node.outputs.systemd import Systemd
from node.preflight import load_checked, refuse_if_restart_needed
from node.readings.sampler import Sampler
from node.system import clock, logs
from node.system.text import write_atomically
from protocol import events
from protocol.engine import Engine
from protocol.events import Address
from protocol.health import is_changing
from protocol.metric import Contribution
from protocol.shift.standing import NOTHING_OUT

log = logging.getLogger(__name__)

# uvloop's timers can fire over a millisecond early, which would cost a second wake-up.
_TIMER_SLACK = 0.002
# A warning that comes and goes is logged no more often than this.
_WARNING_SECONDS = 60


class _SystemRandom(random.SystemRandom):
    def bytes(self, length: int, /) -> bytes:
        return os.urandom(length)


class Daemon:
    def __init__(self, path: Path, phase: float) -> None:
        self.config, self.keys = load_checked(path)
        self.certificates = Certificates(self.config)
        self.stopping = asyncio.Event()
        settings = self.config.mesh.settings()
        self._started_at = clock.now()
        self.engine = Engine(settings, self.keys, _SystemRandom(), self._started_at, phase)
        self._identify()
        self.reporter = Reporter(
            self.config, self.engine, path.absolute().parent, lambda: snapshot(self, clock.now())
        )
        self.alarm = self.reporter.alarm
        self.sampler = Sampler(self.config, settings, self._offer, self.engine.ends)
        self._path = path
        pushes = push_commands(lambda: self.sampler.source, settings)
        self._surveys = SurveyRequests(self.engine, self.config.name, self._flush)
        self.reporter.shift.catch_up = self._review
        commands = {**pushes, **self._surveys.commands, **self.reporter.shift.commands}
        self._socket = StatusSocket(self.config.status_socket, self.status, commands)
        self._page = PageData(self)
        self._tell_masters: Callable[[], None] = lambda: None
        self._systemd = Systemd()
        self._drop_log = DropLog()
        self._reload_error: str | None = None
        self._logged_warnings: list[str] = []
        self._shown: object = None
        self._warned_at: dict[str, float] = {}
        self._reported_tick = -1
        self._verdicts = self._journal_revision = 0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._tasks: set[asyncio.Task[None]] = set()
        self._crash: BaseException | None = None

    async def run(self) -> None:
        async with AsyncExitStack() as cleanup:
            try:
                await self._open(cleanup)
            except UserError as error:
                raise UserError(f"{self._path}: {error}") from None
            log.info("%s is listening on %s", self.config.name, self.config.listen)
            self._report_keys()
            self._sampling = self._spawn(self.sampler.run())
            self._on_timer()
            reporter = self.reporter
            for output in (
                reporter.history,
                reporter.alarm_command,
                reporter.shift.file,
                self._systemd,
            ):
                self._spawn(output.run())
            self._systemd.notify("READY=1")
            await self.stopping.wait()
            self._systemd.notify("STOPPING=1")
            for task in self._tasks:
                task.cancel()
            self.engine.leave(clock.now())
            self._flush()
            self.transport.close()
            log.info("said goodbye; stopping")
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await reporter.shift.file.store()
        if self._crash:
            raise self._crash

    def status(self) -> Status:
        # After a pause, a request can be served before the timer that would notice the pause.
        self._catch_up()
        return snapshot(self, clock.now())

    def warnings(self, despite_work: bool = False) -> list[str]:
        config, out = (
            self.config,
            NOTHING_OUT if despite_work else self.reporter.shift.desk.out_of_service,
        )
        found = [
            *warn.mesh_warnings(self.engine, out),
            *warn.count_warnings(self.engine, self.config.name),
            *warn.threshold_warnings(self.engine, self.reporter.watch.thresholds),
            *warn.far_end_warnings(self.engine, self.sampler.borrowed, config.name, out),
            *lookout_warnings(self.engine, config.mesh.margin_threshold, clock.now(), out.gateways),
            *(() if config.name in out.gateways else self.sampler.warnings()),
            *self.reporter.problems(),
            *self.certificates.warnings(),
            *warn.token_warnings(config),
        ]
        if self._reload_error:
            found.append(f"reload refused, the old settings stay: {self._reload_error}")
        return found

    def reload(self) -> None:
        """Take over the config, key and certificate files whole, or not at all."""
        self._systemd.notify("RELOADING=1")
        try:
            config, keys = load_checked(self._path)
            refuse_if_restart_needed(self.config, config)
            self._reconfigure(config, keys)
        except UserError as error:
            self._reload_error = str(error)
            self._logged_warnings.clear()
            self._warned_at.clear()
        except Exception as error:  # it may be half done
            self._fail(error)
        self._systemd.notify("READY=1")

    def _reconfigure(self, config: NodeConfig, keys: list[bytes]) -> None:
        certificates = Certificates(config)
        is_other = (config.lines, config.source) != (self.config.lines, self.config.source)
        if is_other or certificates.distrusts_a_source_of(self.certificates):
            settings = config.mesh.settings()
            self._replace_sampler(Sampler(config, settings, self._offer, self.engine.ends))
        for part in self.sampler.source.parts():
            part.try_again()
        certificates.take_over(self.certificates)
        self.config, self.keys, self.certificates = config, keys, certificates
        self._reload_error = None
        logs.configure(config.log_level)
        self.engine.set_keys(keys)
        self.engine.settings = config.mesh.settings()
        self._identify()
        self.resolver.follow(config.neighbours)
        log.info("reloaded %s", self._path)
        self._report_keys()
        self.reporter.reconfigure(config, clock.now())

    def _identify(self) -> None:
        self.engine.identify(self.config.name, self.config.pairings(), self.config.passive_buses)
        self.engine.set_deadband(self.config.policy.deadband, self.config.policy.deadband_mw)
        self.engine.disclose(self.config.name if self.config.disclose else None)
        self.engine.share_flows(self.config.name if self.config.share_flows else None)

    def _replace_sampler(self, sampler: Sampler) -> None:
        sampler.source.take_over(self.sampler.source)
        self._sampling.cancel()
        self.engine.station.power.forget()
        self.sampler = sampler
        sampler.start_round(self.engine.firefly.round, self.engine.firefly.step)
        self._sampling = self._spawn(sampler.run())

    def _offer(self, contribution: Contribution | None) -> None:
        self.engine.offer(contribution, self.sampler.taken_at)
        self._catch_up()

    async def _open(self, cleanup: AsyncExitStack) -> None:
        config = self.config
        logs.configure(config.log_level)
        self.reporter.resume(self._started_at)
        self.transport = Transport(parse_address(config.listen), self._on_datagram)
        cleanup.callback(self.transport.close)
        families = self.transport.families
        self.resolver = Resolver(families, config.mesh.tick, self.engine.set_neighbours)
        cleanup.callback(self.resolver.close)
        self.resolver.follow(config.neighbours)
        await self._socket.start()
        cleanup.callback(self._socket.close)
        if config.http:
            from node.outputs.http import serving

            tls = self.certificates.servers.get("http")
            await cleanup.enter_async_context(
                serving(config.http, self.status, self._page, tls, self.reporter.shift)
            )
        if config.iec104:
            from node.outputs.iec104 import Outstation

            outstation = Outstation(config.iec104, self.status)
            tls = self.certificates.servers.get("iec104")
            await cleanup.enter_async_context(outstation.serving(tls))
            self._tell_masters = outstation.tell_masters
        if config.pid_file:
            write_atomically(config.pid_file, f"{os.getpid()}\n")
            cleanup.callback(config.pid_file.unlink, missing_ok=True)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """A daemon that has lost one of its tasks would show old numbers as good, so it stops."""

        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and task.exception():
                self._fail(task.exception())

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finished)
        return task

    def _fail(self, error: BaseException | None) -> None:
        self._crash = self._crash or error
        self.stopping.set()

    def _on_timer(self) -> None:
        self._timer_due = math.inf
        self._catch_up()

    def _catch_up(self) -> None:
        try:
            self.engine.handle_timer(clock.now())
        except Exception as error:
            self._fail(error)
        self._flush()

    def _review(self) -> None:
        self._catch_up()
        self.reporter.review(clock.now())
        self._catch_up()

    def _set_timer(self) -> None:
        due = math.inf if self.stopping.is_set() else self.engine.get_timer()
        if due != self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer_due = due
            if due < math.inf:
                delay = due - clock.now() + _TIMER_SLACK
                self._timer = asyncio.get_running_loop().call_later(delay, self._on_timer)

    def _on_datagram(self, data: bytes, sender: Address) -> bool:
        now = clock.now()
        try:
            self.engine.receive_datagram(data, sender, now)
        except Exception as error:
            self._fail(error)
        self._flush()
        neighbour = self.engine.neighbours.get(sender)
        return neighbour is not None and neighbour.echo_at == now

    def _send(self) -> None:
        for data, address in self.engine.datagrams_to_send():
            self.transport.send(data, address)

    def _flush(self) -> None:
        """Whoever calls it: the event that fails here may have been the alarm."""
        try:
            self._pass_on()
        except Exception as error:
            self._fail(error)

    def _pass_on(self) -> None:
        self._send()
        while event := self.engine.next_event():
            match event:
                case events.Dropped():
                    self._drop_log.note(event, clock.now())
                case events.RoundStarted():
                    log.info("round %d: reading the source", event.round)
                    self.sampler.start_round(event.round, self.engine.firefly.step)
                    self._tell_watchers(self._logged_warnings)
                case events.NeighbourChanged():
                    news = "is answering" if event.answering else "is not answering"
                    log.info("neighbour %s %s", format_address(event.address), news)
                    self.reporter.review(clock.now())
                case events.Settled():
                    self.reporter.note(event, clock.now())
                    self._tell_masters()
                    self._tell_watchers(self._logged_warnings)
                case events.VerdictCame():
                    self._verdicts += 1
                    self.reporter.review(clock.now())
                    self._tell_masters()
                case events.SurveyEnded():
                    self._surveys.note_end()
                    self._send()
        journal = self.reporter.shift.desk.journal
        if journal.revision != self._journal_revision:
            self.reporter.review(clock.now())
            self._journal_revision = journal.revision
            self._tell_watchers(self._logged_warnings)
        # Here and not in the timer, which never fires if a datagram always comes first.
        if self.engine.ticks != self._reported_tick:
            self._reported_tick = self.engine.ticks
            self.resolver.choose({n.address for n in self.engine.neighbours if n.answering})
            self.transport.follow_interface()
            self.reporter.review(clock.now())
            self._tell_masters()
            if self.config.http:
                self._page.note_tick()
            if self._socket.watched or self.engine.ticks % self.config.mesh.rest == 0:
                self._report_changes()
        self._set_timer()

    def _report_changes(self) -> None:
        warnings, now = self.warnings(), clock.now()
        earlier = self._warned_at.items()
        self._warned_at = {warning: at for warning, at in earlier if now - at < _WARNING_SECONDS}
        for warning in warnings:
            if warning not in self._logged_warnings and warning not in self._warned_at:
                self._warned_at[warning] = now
                log.warning("%s", warning)
        self._logged_warnings = warnings
        self._tell_watchers(warnings)

    def _tell_watchers(self, warnings: list[str]) -> None:
        engine, sampler = self.engine, self.sampler
        if self._socket.watched:
            method = engine.method
            shown = (
                (engine.state, engine.result, method.late, method.revision, is_changing(engine)),
                warnings,
                (
                    self.reporter.raised,
                    self.reporter.alarm_rang,
                    self.reporter.causes,
                    self._verdicts,
                    self._journal_revision,
                    self.reporter.shift.desk.annunciator.memory,
                ),
                (self.config, self.keys, sampler.quality, sampler.error),
                [(each.address, each.answering) for each in engine.neighbours],
            )
            if shown != self._shown:
                self._shown = shown
                self._socket.tell_watchers()

    def _report_keys(self) -> None:
        log.info("keys, the first of which seals: %s", ", ".join(map(key_id, self.keys)))
        if warning := permission_warning(self.config.key_file):
            log.warning("%s", warning)
