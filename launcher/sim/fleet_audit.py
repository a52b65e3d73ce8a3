"""Judges what a mesh with far ends shows, from the grid's true flows and who is really running.

It asks the nodes only for what an operator sees: the result, its health and the alarm.
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

from launcher.sim import truth
from launcher.sim.network import Host, Network
from protocol.alarm.watch import Alarm, Watch
from protocol.engine import Engine
from protocol.events import Event, NeighbourChanged, Settled, VerdictCame
from protocol.health import is_healthy
from protocol.metric import Contribution, Line, r_cf, total_mw
from protocol.settings import Thresholds

# Ticks that a danger may go without an alarm, and that a wrong meter may go without a range.
GRACE = 15
_EXACT = 1e-9
# A danger is this far past the threshold, since a meter may be a little wrong unnoticed.
_CLEARLY = 0.95
_REMEMBERED_TICKS = 60
_JUST_STARTED = 3

Place = tuple[int, str]


class Alarms:
    """The alarm of each node of a simulated mesh, by the rules that the daemon runs."""

    def __init__(
        self,
        network: Network,
        threshold: float | None,
        stress_threshold: float | None = None,
        **others: float | None,
    ) -> None:
        """`others` are further keys of [mesh]."""
        self.told: list[tuple[int, float, bool]] = []  # the node, the tick, and whether raised
        self._network = network
        self.thresholds: dict[str, Any] = Thresholds(threshold, stress_threshold)._asdict() | others
        self._watches: dict[int, tuple[Engine, Watch]] = {}
        earlier = network.on_event

        def on_event(host: Host, event: Event) -> None:
            earlier(host, event)
            self.of(host)  # before a new engine's first frame, which tells its thresholds
            if isinstance(event, Settled | NeighbourChanged | VerdictCame):
                self._review(host)

        network.on_event = on_event
        network.at(network.now, self._tick)

    def of(self, host: Host) -> Watch:
        """A restarted node takes its alarm over, as a daemon does from its file."""
        assert host.engine
        engine, earlier = self._watches.get(host.index, (None, None))
        if earlier and engine is host.engine:
            return earlier
        watch = Watch(host.engine, Alarm(**self.thresholds))
        if engine and earlier:
            watch.restore(earlier.notes(), earlier.blackout, self._network.clock(host))
            host.engine.ends.recall(engine.ends.memory())
        self._watches[host.index] = host.engine, watch
        return watch

    def raised(self) -> dict[int, bool]:
        """By running node."""
        return {x.index: self.of(x).alarm.raised for x in self._network.hosts if x.running}

    def _review(self, host: Host) -> None:
        watch = self.of(host)
        if watch.review(self._network.clock(host)):
            self.told.append((host.index, self._network.now, watch.alarm.raised))

    def _tick(self) -> None:
        self._network.at(self._network.now + 1, self._tick)
        for host in self._network.hosts:
            if host.running:
                self._review(host)


class FleetAudit:
    def __init__(self, network: Network, threshold: float) -> None:
        assert network.meters
        self.alarms = Alarms(network, threshold)
        self.outside_range: list[str] = []
        self.unalarmed: list[str] = []
        # Node-ticks in which each invariant had something to judge.
        self.healthy_ticks = self.danger_ticks = 0
        self._network = network
        self._meters = network.meters
        self._across = network.meters.stations.across
        self._threshold = threshold
        self._truths = deque[tuple[float, float, list[Contribution]]](maxlen=_REMEMBERED_TICKS)
        self._compared_since: dict[tuple[Place, int], float] = {}
        self._knowing: defaultdict[Place, dict[int, float]] = defaultdict(dict)  # to its start
        self._unknowable_at: dict[int, float] = {}
        self._danger_since: dict[int, float] = {}
        network.at(math.floor(network.now) + 0.5, self._check)

    def _check(self) -> None:
        network = self._network
        network.at(network.now + 1, self._check)
        lines = [{each.id: each for each in station} for station in truth.true_lines(network)]
        terms = [network.settings.contribution(each.values()) for each in lines]
        self._truths.append((network.now, r_cf(terms) or 0, terms))
        # By station, the nodes that it has a working link to.
        in_touch: defaultdict[int, set[int]] = defaultdict(set)
        for a, b in truth.working_links(network):
            in_touch[network.hosts[a].station].add(b)
            in_touch[network.hosts[b].station].add(a)
        wrong = [place for place, flaw in self._meters.flaws.items() if flaw != "meter_out"]
        self._follow_disputes(wrong, lines, in_touch)
        in_danger = set()
        for host in network.hosts:  # when it is back, its first result may be from before
            if wrong and not host.running:
                self._unknowable_at[host.index] = network.now
        for group in truth.host_groups(network):
            indices = {host.index for host in group}
            is_knowable = all(self._knowing[place].keys() & indices for place in wrong)
            is_dangerous = self._sees_danger(group, wrong, lines, in_touch)
            for host in group:
                if not is_knowable:
                    self._unknowable_at[host.index] = network.now
                self._check_range(host)
                if is_dangerous and not self._is_stranded(host, in_touch):
                    in_danger.add(host.index)
                    self._check_alarm(host)
        self._danger_since = {k: v for k, v in self._danger_since.items() if k in in_danger}

    def _follow_disputes(
        self, wrong: list[Place], lines: Sequence[dict[str, Line]], in_touch: dict[int, set[int]]
    ) -> None:
        """A node knows of a wrong meter once it has had the other end's word against it."""
        hosts, now, compared = self._network.hosts, self._network.now, {}
        for place in [*self._knowing]:
            if place not in wrong or not self._differ(place, lines):
                del self._knowing[place]
        for place in wrong:
            knowing, (far, _) = self._knowing[place], self._across[place[0]][place[1]]
            for index in [i for i, start in knowing.items() if hosts[i].started_at != start]:
                del knowing[index]
            if self._differ(place, lines) and self._is_compared(place, in_touch):
                ends = [host for host in hosts if host.station in (place[0], far) and host.running]
                began = max(host.started_at for host in ends)
                for host in ends:
                    since = max(self._compared_since.get((place, host.index), now), began)
                    compared[place, host.index] = since
                    if now - since >= GRACE - 1:  # a result is about a tick older than it looks
                        knowing[host.index] = host.started_at
        self._compared_since = compared

    def _differ(self, place: Place, lines: Sequence[dict[str, Line]]) -> bool:
        """Clearly, and by a rule of the audit's own. A meter that is out shows the true line."""
        station, line_id = place
        far, far_id = self._across[station][line_id]
        one = self._meters.shown(station, lines[station][line_id]) or lines[station][line_id]
        other = self._meters.shown(far, lines[far][far_id]) or lines[far][far_id]
        gap, larger = abs(one.flow_mw + other.flow_mw), max(abs(one.flow_mw), abs(other.flow_mw))
        low, high = sorted([one.limit_mw, other.limit_mw])
        is_far_sound = self._meters.flaws.get((far, far_id), "meter_out") == "meter_out"
        return is_far_sound and (gap > 0.1 * larger + 0.03 * low or high > 3 * low)

    def _is_compared(self, place: Place, in_touch: dict[int, set[int]]) -> bool:
        """Its far end is metered, and each gateway of either station hears the other."""
        hosts, far = self._network.hosts, self._across[place[0]][place[1]]
        both = {place[0]: far[0], far[0]: place[0]}
        gateways = [host for host in hosts if host.running and host.station in both]
        is_heard = all(host.index in in_touch[both[host.station]] for host in gateways)
        return bool(gateways) and is_heard and far not in self._meters.flaws

    def _sees_danger(
        self,
        group: list[Host],
        wrong: list[Place],
        lines: Sequence[dict[str, Line]],
        in_touch: dict[int, set[int]],
    ) -> bool:
        """The grid is bad, and so is what the group can meter of it, which is most of it."""
        _, whole, terms = self._truths[-1]
        if whole >= _CLEARLY * self._threshold:
            return False
        flaws, live = self._meters.flaws, {host.station for host in group}
        if not all(self._is_compared(x, in_touch) and self._differ(x, lines) for x in wrong):
            return False

        def is_seen(station: int, line_id: str) -> bool:
            if station in live and flaws.get((station, line_id)) != "meter_out":
                return True
            far = self._across[station][line_id]
            can_ask = station not in live or self._is_compared((station, line_id), in_touch)
            return far[0] in live and far not in flaws and can_ask

        seen = [i for i, own in enumerate(lines) if all(is_seen(i, each) for each in own)]
        as_seen = r_cf(terms[i] for i in seen) or 0
        return 2 * len(seen) > len(lines) and as_seen < _CLEARLY * self._threshold

    def _check_range(self, host: Host) -> None:
        network, engine = self._network, host.engine
        if not (engine and engine.result and is_healthy(engine)):
            return
        read_at = network.now - (network.clock(host) - (engine.result.readings_from or 0))
        if read_at <= self._unknowable_at.get(host.index, -math.inf) + 1:
            return
        _, truths, terms = zip(*(x for x in self._truths if x[0] >= read_at - 2), strict=True)
        low, high = engine.result.estimate.ranges()[0] or (0, 0)
        self.healthy_ticks += 1
        off = max(low - max(truths), min(truths) - high)
        if off > _EXACT and off > _movement(terms, truths[-1]):
            flaw = f"healthy with {low:.6f} to {high:.6f}, while the truth is {truths[-1]:.6f}"
            self.outside_range.append(network.finding(host, flaw))

    def _is_stranded(self, host: Host, in_touch: dict[int, set[int]]) -> bool:
        """It shows that it is alone, and each of its links leads to a daemon that has only just
        started. Under loss, no handshake is sure to be done before the next crash."""
        network, result = self._network, host.engine.result if host.engine else None
        starts = (network.hosts[each].started_at for each in in_touch[host.station])
        is_alone = result is not None and result.estimate.nodes <= 1
        return is_alone and all(network.now - each <= _JUST_STARTED for each in starts)

    def _check_alarm(self, host: Host) -> None:
        now = self._network.now
        since = max(self._danger_since.setdefault(host.index, now - 0.5), host.started_at)
        if now - since >= GRACE:
            self.danger_ticks += 1
            if not self.alarms.of(host).alarm.raised:
                flaw = f"no alarm, {now - since:.0f} ticks into a danger"
                self.unalarmed.append(self._network.finding(host, flaw))


def _movement(terms: Sequence[list[Contribution]], value: float) -> float:
    """By how much R_CF can differ if each station is read at its own moment among these."""
    pulls = ([x.weighted - value * x.p_mw for x in station] for station in zip(*terms, strict=True))
    return sum(max(each) - min(each) for each in pulls) / (min(map(total_mw, terms)) or 1)
