"""Starting, joining and ending waves (Chang 1982, Segall 1983)."""

import math

from protocol.errors import BadFrame, Drop
from protocol.events import RoundStarted, Settled
from protocol.link.fields import MAX_COUNT
from protocol.link.firefly import Firefly
from protocol.link.frames import DIGEST_BYTES, GOODBYES, PHASE_STEPS, Kind, check_round
from protocol.link.freshness import run_of
from protocol.link.link import Arrival, Link, RandomSource
from protocol.link.neighbours import PATIENCE, Neighbour
from protocol.metric import Contribution
from protocol.result.uncertainty import NO_DOUBTS
from protocol.tally import messages
from protocol.tally.contacts import UNHURRIED, Peer, PeerAnswer, PeerTable
from protocol.tally.messages import CHILD, INVITING, NO_WAVE, WANTING, Message, WaveId
from protocol.tally.news import ChangeDetector, WaveSchedule
from protocol.tally.results import ResultStore
from protocol.tally.totals import TORN, Totals, milliseconds_over
from protocol.tally.wave import OwnShare, Wave

# Neighbours that have not answered this soon after our start are no longer expected to.
_MEETING_TICKS = 3
# At rest, a tick waits for up to this share of one, to be done along with a reading or a frame.
_DOZING = 0.9
_PROMPT_REPEATS = 2
_LONGEST_DEFERENCE = 8
# No honest mesh gets here, at 200 waves a second for a thousand years.
_PLAUSIBLE_NUMBER = 1 << 44
_PLAUSIBLE_LEAD = 1 << 16


class Tally:
    awaiting_round = ttl_too_short = overdue = False

    def __init__(self, link: Link, dice: RandomSource, now: float, phase: float) -> None:
        self.firefly = Firefly(link.settings.round, now, phase)
        self.awaiting_reading = True
        self.wave = Wave(NO_WAVE, now, None, Totals(), done=True)
        self.news = ChangeDetector(link.settings.tick)
        self._link = link
        self._pace = WaveSchedule(link)
        self._dice = dice
        self._tick = link.settings.tick
        self._contacts = PeerTable(link, self.firefly)
        self._attendance = OwnShare(link)
        self._results = ResultStore(link, self.firefly, now)
        self._now = self._started_at = now
        self._reading: Contribution | None = None
        self._taken_at: float | None = None
        self._is_unweighed = False  # the reading has come since we last looked for news
        self._parent_lost = False
        self._start_at = now + self._tick + self._slack + dice.random() * self._tick
        link.events.append(RoundStarted(0))

    @property
    def result(self) -> Settled | None:
        return self._results.latest

    @property
    def revision(self) -> int:
        return self._results.count

    @property
    def settled(self) -> bool:
        return self.result is not None and not self.late

    @property
    def late(self) -> bool:
        return self._results.is_late(self._now)

    @property
    def published_wave(self) -> WaveId:
        return self._results.wave

    def live_r_cf(self) -> float | None:
        return self.result.estimate.r_cf if self.result else None

    def digest(self) -> bytes:
        return repr(self.result and self.result.estimate).encode()

    def offer(self, contribution: Contribution | None, taken_at: float | None) -> None:
        self._reading, self._taken_at, self.awaiting_reading = contribution, taken_at, False
        self._is_unweighed = True

    def name_of(self, neighbour: Neighbour) -> str:
        return self._contacts.of(neighbour).name

    def leave(self, now: float) -> None:
        for peer in self._contacts.answering() * GOODBYES:
            self._send(peer, Kind.BYE, now)

    def greet(self, peer: Neighbour, kind: Kind, now: float) -> None:
        self._send(Peer(peer, self._tick), kind, now, greet=True)

    def get_timer(self) -> float:
        if self._is_unweighed:
            return self._now
        due = self._link.next_tick + _DOZING * self._tick * self._is_resting()
        for peer in self._awaited():
            due = min(due, peer.due)
        return min(due, self._start_at) if self._may_start() else due

    def handle_timer(self, now: float) -> None:
        self._now = now
        if self.firefly.advance(now):
            self._link.events.append(RoundStarted(self.firefly.round))
        if elapsed := self._link.advance(now):
            self._on_tick(elapsed, now)
        if self._is_unweighed:
            self._weigh_reading(now)
        for peer in [each for each in self._awaited() if each.due <= now]:
            if peer.exhausted:
                self._contacts.give_up_on(peer)
                self._lose(peer, now)
            else:
                # The starter may rest for longer than we do.
                self.wave.is_outdated |= peer is self.wave.parent and self._has_rested(now)
                # If it has restarted, only a greeting gets through.
                self._send(peer, Kind.ASK, now, greet=peer.tries > 1)
                peer.note_asked(now)
        self._echo_if_complete(now)
        if now >= self._start_at and self._may_start():
            self._start(now)

    def receive(self, arrival: Arrival, now: float) -> None:
        frame = arrival.frame
        check_round(frame.round, self.firefly.round)
        message = messages.parse(arrival.appended, frame.digest)
        if message.wave[0] > max(_PLAUSIBLE_NUMBER, self.wave.id[0] + _PLAUSIBLE_LEAD):
            raise BadFrame(Drop.BAD_VALUE)
        contact = self._contacts.admit(arrival, message, now)

        # Nothing below may reject the frame.
        peer = contact.peer
        if self.firefly.hear(frame.round, frame.phase / PHASE_STEPS, now):
            self._link.events.append(RoundStarted(self.firefly.round))
        if contact.gone:
            self._lose(peer, now)
        elif contact.is_back:
            self._note_neighbour(peer, now)
        if frame.kind == Kind.BYE:
            self._link.station.review(self._link.neighbours)
            self._echo_if_complete(now)
            return
        is_news = message.outcome and self._results.take(message.outcome, contact.transit, now)
        invited = bool(message.flags & INVITING)
        if invited and message.wave > self.wave.id:
            began = now - message.age_ms / 1000 - contact.transit
            # Its flashes carry the result on.
            self._enter(message.wave, began, peer, now, message.flags)
            answered = self.wave.done
        else:
            if is_news:
                self._pass_result_down(now)
            # Flashes that cross answer each other.
            invited = invited and (peer not in self.wave.waiting or message.wave != self.wave.id)
            if frame.kind != Kind.WELCOME:
                self._note_answer(contact, run_of(arrival.nonce), message, now)
            answered = self._echo_if_complete(now) and peer is self.wave.parent
            if invited and peer is not self.wave.parent and not answered:
                self._send(peer, Kind.TELL, now)
                answered = True
        if frame.kind in (Kind.ASK, Kind.WELCOME) and not answered:
            self._send(peer, Kind.TELL, now)

    @property
    def _slack(self) -> float:
        """For a wave that is due, before anything is thought of it."""
        return max(self._tick / 4, UNHURRIED)

    def _is_resting(self) -> bool:
        link, results = self._link, self._results
        return (
            link.settings.rest > 1
            and results.wave == self.wave.id
            and self._now - results.came_at < self._pace.rest
            and all(each.answering for each in link.neighbours)
        )

    def _awaited(self) -> list[Peer]:
        wave = self.wave
        parents = [wave.parent] if wave.parent and not self._parent_lost else []
        return [*wave.waiting, *parents]

    def _may_start(self) -> bool:
        """While our parent answers, the starter is alive, and its wave is not cut short."""
        wave = self.wave
        is_free = (self._parent_lost or wave.is_heir) if wave.parent else wave.done
        return is_free and (self.result is not None or self._link.in_touch)

    def _on_tick(self, elapsed: int, now: float) -> None:
        if elapsed > PATIENCE and self._taken_at is not None:  # the process was paused
            self._reading, self.awaiting_reading = None, True
        for peer in self._contacts.tick():
            self._lose(peer, now)
        for neighbour in self._link.neighbours:
            missed = neighbour.unanswered or 0
            # One that has long been down greets us itself when it starts.
            is_due = missed < 2 * PATIENCE or missed % self._link.settings.rest == 0
            if not neighbour.answering and is_due:
                self._send(self._contacts.of(neighbour), Kind.ASK, now, greet=True)

    def _weigh_reading(self, now: float) -> None:
        self._is_unweighed, station = False, self._link.station
        if station.twins.spare or not self._could_ask:
            return
        news, ends = self.news, station.ends
        in_reading = news.is_in(self._reading, ends.latest(), now)
        if in_reading or news.is_in_disputes(ends.disputed(), now):
            station.swap_soon(self._link.neighbours)
            self._want_wave(now)

    def _note_neighbour(self, peer: Peer, now: float) -> None:
        """It has come or gone."""
        if self._could_ask and self.news.allows([peer.neighbour.address], now):
            self._want_wave(now)

    @property
    def _could_ask(self) -> bool:
        return self.wave.id != NO_WAVE and not self.wave.is_outdated

    def _want_wave(self, now: float) -> None:
        """The wish goes up the tree, once for each link and wave, and on the echo if it can."""
        wave = self.wave
        if wave.is_outdated:
            return
        wave.is_outdated = True
        if wave.parent is None:
            self._start_at = min(self._start_at, self._pace.hurried(now))
        elif wave.done and not self._parent_lost and not self._has_rested(now):
            self._send(wave.parent, Kind.TELL, now, bare=True)
            if self._contacts.lossy(now):
                wave.parent.expect(now, lossy=True)
            wave.parent.due = min(wave.parent.due, now + self._tick)

    def _has_rested(self, now: float) -> bool:
        """So the next wave is due anyway."""
        return now >= self.wave.began + self._pace.rest

    def _start(self, now: float) -> None:
        self._start_at = self._pace.start(self.wave.is_outdated, now)
        self._enter((self.wave.id[0] + 1, self._dice.bytes(DIGEST_BYTES)), now, None, now)

    def _enter(
        self, wave_id: WaveId, began: float, parent: Peer | None, now: float, its_flags: int = 0
    ) -> None:
        waiting = self._contacts.to_invite(parent)
        self._attendance = OwnShare(self._link)
        self.wave = Wave(wave_id, began, parent, self._own_share(began, parent, now), waiting)
        self._results.joined.append(wave_id)
        self._parent_lost = False
        if parent:
            self._attendance.note(parent.neighbour, run_of(parent.neighbour.echo), its_flags)
            rest = self._pace.rest
            parent.due = now + rest + self._slack
            # The longer results have stayed out, the longer this wave is given to bring one.
            idle = min((now - self._results.came_at - rest) / 2, _LONGEST_DEFERENCE * self._tick)
            self._start_at = now + self._tick + self._slack + max(idle, 0)
        lossy = self._contacts.lossy(now)
        for peer in waiting:
            self._send(peer, Kind.TELL, now)
            peer.expect(now, lossy)
        self._echo_if_complete(now)

    def _own_share(self, began: float, parent: Peer | None, now: float) -> Totals:
        link, ends = self._link, self._link.station.ends
        if not self._ran_before(began):
            return TORN
        if link.station.twins.spare:
            return self._attendance.as_spare()
        reading, taken_at, doubts = self._reading, self._taken_at, NO_DOUBTS
        view = ends.view(now)
        if ends.pairs:  # the far ends' word may be newer than the last offer
            reading = link.settings.contribution(view.lines) if view else None
            taken_at = view.taken_at if view else None
            doubts = ends.doubts(view, link.settings, link.name, now)
        age = 0 if taken_at is None else now - taken_at
        own = Totals.of(reading, age, self._contacts.pointers(reading))
        inputs = self._attendance.for_alarm(view.lines if view and reading else None, now)
        own = own._replace(doubts=doubts, for_alarm=inputs)
        silent = self._contacts.silent_names() if ends.pairs else {}
        share = self._attendance.for_station(own, parent.neighbour if parent else None, silent, now)
        self._results.own_doubts = share.doubts
        self.news.note_counted(reading, ends.latest(), self._attendance.lent)
        self.news.note_disputed(ends.disputed())
        is_meeting = now - self._started_at < _MEETING_TICKS * self._tick and (
            self.awaiting_reading or any(each.heard_at is None for each in link.neighbours)
        )
        if not is_meeting:
            return share
        # Those that we have not met may be running, and may dispute what our meters say of them.
        return share._replace(stand_ins=share.stand_ins.as_unsure(), bus_shares=()).plus(TORN)

    def _ran_before(self, began: float) -> bool:
        """If not, our last run may be in the wave."""
        return self._started_at < began

    def _note_answer(self, contact: PeerAnswer, run: int, message: Message, now: float) -> None:
        wave, peer = self.wave, contact.peer
        if message.wave == wave.id:
            self._attendance.note(peer.neighbour, run, message.flags)
            if message.flags & WANTING:
                self._want_wave(now)
        if peer is wave.parent:
            is_to_succeed = message.flags & messages.SUCCEED
            if message.wave == wave.id and is_to_succeed and not wave.is_outdated:
                wave.is_heir, self._start_at = True, wave.began + self._pace.rest
            if contact.answers:
                peer.due = max(peer.due, now + self._tick)
        elif message.wave > wave.id:
            # It has finished that wave without us, and will invite us to the next.
            wave.go_on_without(peer)
            if wave.id == NO_WAVE:
                self._start_at = now + self._pace.rest + self._slack + self._tick
        elif peer in wave.waiting:
            if message.wave == wave.id and not message.flags & CHILD:
                wave.waiting.remove(peer)
            elif message.wave == wave.id and message.echo:
                wave.add_child(peer, run, message.echo, message.height)
            elif contact.answers:
                peer.expect(now, self._contacts.lossy(now))

    def _lose(self, peer: Peer, now: float) -> None:
        self.wave.go_on_without(peer)
        if peer is self.wave.parent and not self._parent_lost:
            self._parent_lost = True
            # Orphans that start together only waste a few frames, but they need not.
            self._start_at = max(self._start_at, now) + self._dice.random() * UNHURRIED / 2
        self._note_neighbour(peer, now)

    def _echo_if_complete(self, now: float) -> bool:
        wave = self.wave
        if wave.done or wave.waiting:
            return False
        wave.done = True
        wave.totals = wave.totals.plus(self._attendance.closing(wave.began, now))
        if wave.parent:
            wave.totals = messages.fitted(self._attendance.echo(wave.totals))
            self._send(wave.parent, Kind.TELL, now)
            return True
        settings, results = self._link.settings, self._results
        totals = messages.fitted(wave.totals.final(settings.expected_nodes, settings))
        if not (results.totals and totals.is_steady_since(results.totals)):
            self._start_at = min(self._start_at, self._pace.stay_awake(wave.began, now))
        if results.needs_confirming(totals, now):
            results.withheld += 1
            if results.withheld <= _PROMPT_REPEATS:
                self._start_at = now
        else:
            results.publish(wave.id, wave.began, totals, now)
            if now < self._start_at:  # or else it rides on the next wave, which is due
                self._choose_successor(now)
                self._pass_result_down(now)
        return True

    def _choose_successor(self, now: float) -> None:
        """Only while all is calm. If it does not start the wave, we do, a moment later."""
        wave = self.wave
        is_calm = self._start_at >= max(wave.began + self._pace.rest, now + self._slack)
        if is_calm and not self._contacts.lossy(now) and (child := wave.more_central_child()):
            wave.successor = child
            self._start_at += self._slack / 2

    def _pass_result_down(self, now: float) -> None:
        for child in self.wave.children.values():
            self._send(child, Kind.TELL, now)
        self._results.passed_down = self.published_wave == self.wave.id

    def _send(
        self, peer: Peer, kind: Kind, now: float, greet: bool = False, bare: bool = False
    ) -> None:
        wave, outcome = self.wave, None
        is_parent = peer is wave.parent
        echo = wave.totals if is_parent and wave.done and not bare else None
        # With names, the result would not fit beside these. It rides on the next frame.
        if not (greet or echo or bare):
            outcome = self._results.unless_had(peer.has_result, self._contacts.lossy(now), now)
        role = INVITING * (peer in wave.waiting) | messages.SUCCEED * (peer is wave.successor)
        if is_parent:
            role = CHILD | WANTING * wave.is_outdated
        message = Message(
            wave.id,
            role | self._attendance.flags_for(peer.neighbour),
            peer.sequence,
            min(math.floor(1000 * (now - peer.neighbour.echo_at)), MAX_COUNT),
            milliseconds_over(now - wave.began),
            wave.id[0] - self._results.wave[0],
            echo,
            outcome,
            height=wave.height if echo else None,
        )
        self._contacts.send(peer, kind, message, now, greet)
