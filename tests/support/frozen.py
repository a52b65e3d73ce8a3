"""A grid that is frozen in a bad state, while anything at all is done to its monitors.

`python -m tests.support.frozen FIRST_SEED COUNT [ESTIMATOR]` runs schedules, on every core.

Left out is only what no monitor can tell from a real recovery: both meters of a line wrong, a
wrong meter that never had a second, every node's threshold relaxed, the lookout's model replaced,
a lookout with a wrong model that does not tell its model, and a node whose disk was full from
before the alarm until its restart.
"""

import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from launcher.console.parallel import each_outcome
from launcher.sim import meshes, truth
from launcher.sim.fleet_audit import Alarms
from launcher.sim.geometric import geometric
from launcher.sim.network import Network
from launcher.sim.world import FLAWS, Meters, along_links
from node.outputs.alarm_record import AlarmRecord, format_record, parse_record
from protocol.alarm.watch import Alarm, Watch
from protocol.engine import Engine
from protocol.health import is_healthy
from protocol.metric import r_cf, stress
from tests.support import release
from tests.support.fleets import set_lines
from tests.support.verdicts import verdict

LAX = {"hysteresis": 0, "blackout_fall": 1, "blackout_hold": 1}
LAX |= {"threshold": 1e-3, "stress_threshold": 0.999, "margin_threshold": -0.9}


@dataclass
class Outcome:
    seed: int
    kind: str
    cleared: list  # who said so while the grid was bad, and when
    ticks_to_clear: int | None  # once the grid was sound, and the monitors were back
    held_ticks: int  # node-ticks in which the figure looked good, and only the rule held the alarm

    @property
    def passed(self):
        return not self.cleared and self.ticks_to_clear is not None


class SlyMeters(Meters):
    """A wrong limit may also be too near the right one to be disputed."""

    limit_factor = 30

    def shown(self, station, line):
        if self.flaws.get((station, line.id)) == "wrong_limit":
            return replace(line, limit_mw=self.limit_factor * line.limit_mw)
        return super().shown(station, line)


class Gateways(Alarms):
    """Each has its own config and its own disk, and a restart keeps only what is on those."""

    def __init__(self, network, thresholds):
        self.configs, self.files, self.full, self.held_ticks = {}, {}, set(), 0
        super().__init__(network, **thresholds)

    def of(self, host):
        if not isinstance(host.engine, Engine):
            return None
        engine, watch = self._watches.get(host.index, (None, None))
        if engine is not host.engine:
            watch = Watch(host.engine, Alarm(**self.configs.get(host.index, self.thresholds)))
            if text := self.files.get(host.index):
                record = parse_record(text, 0)
                watch.restore(record.notes(), record.blackout, self._network.clock(host))
                host.engine.ends.recall(record.lines)
            self._watches[host.index] = host.engine, watch
        return watch

    def reload(self, index, **changes):
        self.configs[index] = self.thresholds | changes
        if self._network.hosts[index].engine and (watch := self.of(self._network.hosts[index])):
            vars(watch.alarm).update(self.configs[index])

    def _review(self, host):
        if self.of(host):
            super()._review(host)

    def _tick(self):
        super()._tick()
        for host in self._network.hosts:
            if host.running and (watch := self.of(host)):
                causes = watch._causes.values()
                self.held_ticks += any(
                    x.latch.raised and x.latch.sign.name == "GOOD" for x in causes
                )
                if host.index not in self.full:
                    record = AlarmRecord(watch.alarm.raised, causes=watch.notes())
                    memory = host.engine.ends.memory()
                    record = replace(record, blackout=watch.blackout, lines=memory)
                    self.files[host.index] = format_record(record, 0)


class Lookout:
    """It takes real surveys. Its margin is the room on the fullest line that they show."""

    def __init__(self, network, node, model, rng, is_hopeful=False):
        self.is_running, self.delay = True, rng.uniform(0.1, 3)
        self._network, self._node, self._model, self._is_hopeful = network, node, model, is_hopeful
        network.at(network.now + rng.random(), self._ask)

    def _ask(self):
        network, host = self._network, self._network.hosts[self._node]
        network.at(network.now + 3, self._ask)
        if self.is_running and host.running:
            if survey := host.engine.surveyor.latest:
                network.at(network.now + self.delay, partial(self._tell, host.engine, survey))
            host.engine.surveyor.latest = None
            host.engine.surveyor.request(network.clock(host))
            network.flush(self._node)

    def _tell(self, engine, survey):
        network, host = self._network, self._network.hosts[self._node]
        if not (self.is_running and host.running and host.engine is engine):
            return
        fullest = max((abs(flow) / limit for flow, limit in survey.ends.values()), default=0)
        margin = 5 if self._is_hopeful else min(1 / fullest - 1, 9) if fullest else None
        unread = len(network.meters.stations.names) - survey.nodes + sum(survey.unread.values())
        basis = {"model": self._model, "unread": max(unread, 0)} if self._model else {}
        told = verdict(margin, f"at {self._node}", 15 + 4 * self.delay, **basis)
        engine.surveyor.publish(told, survey.began, network.clock(host))
        network.flush(self._node)


@cache
def engine_of_0_3():
    with tempfile.TemporaryDirectory() as folder:
        loaded = release.load(
            release.unpack(Path(folder), release.RELEASE_0_3), "protocol.gossip.gossip"
        )
    return loaded.Engine


class Schedule:
    gateways_kind = Gateways

    def __init__(self, seed, estimator=None, cause=None):
        self.seed, self.rng = seed, np.random.default_rng([seed, 29])
        rng = self.rng
        self.estimator = estimator or str(
            rng.choice(["tally", "census", "sums"], p=[0.9, 0.05, 0.05])
        )
        self.is_tally, self.is_sums = self.estimator == "tally", self.estimator == "sums"
        causes = ["r_cf", "blackout", "stress", "margin"][: 4 if self.is_tally else 2]
        self.cause = cause or str(rng.choice(causes))
        # In ticks, as a multiple of the tally's.
        self.pace = 1 if self.is_tally else 5
        mesh = self._mesh()
        self.size, self.stations, self.paired = len(mesh.graph), mesh.stations, rng.random() < 0.8
        settings = {"estimator": self.estimator, "min_flow_fraction": 0.01, "samples": 600}
        self.network = network = mesh.fleet(seed, max_missing=int(rng.integers(3)), **settings)
        network.meters = SlyMeters(self.stations, seed, self.paired)
        network.meters.limit_factor = rng.choice([1.9, 30])
        network.links.delay, network.links.jitter = 0.005, 0.01
        self.old = set(
            rng.choice(self.size, rng.integers(1, 3)).tolist() if rng.random() < 0.25 else ()
        )
        self.new = [node for node in range(self.size) if node not in self.old]
        network.start = self._start
        self.bad, thresholds = self._danger()
        # A wrong meter that is mended while its far end is silent looks like a blackout.
        thresholds |= {"blackout_hold": 300} if self.cause != "blackout" else {}
        # The sums may have overrated the power before it by more than any fresh draw makes up.
        thresholds |= {"blackout_hold": 1000} if self.cause == "blackout" and self.is_sums else {}
        self.gateways = self.gateways_kind(network, thresholds)
        self.lookouts, self.wrong_lines = [], set()

    def _mesh(self):
        rng, size = self.rng, int(self.rng.integers(5, 9))
        graph = rng.choice([meshes.ring(size), meshes.star(size), None, None])
        graph = graph or geometric(size + 3, 3, rng).graph()
        mesh = meshes.of_stations("frozen", graph, along_links(graph, rng))
        if not r_cf(mesh.contributions):  # no station sends on two lines, so it cannot fall
            return self._mesh()
        return meshes.braced(mesh) if rng.random() < 0.6 else mesh

    def _start(self, index, phase=0.0):
        with patch("launcher.sim.network.Engine", engine_of_0_3() if index in self.old else Engine):
            Network.start(self.network, index, phase)

    def _figure(self, lines):
        terms = list(map(self.network.settings.contribution, lines))
        fullest = max(abs(x.flow_mw) / x.limit_mw for own in lines for x in own)
        return {"stress": 1 / stress(terms), "margin": 1 / fullest}.get(self.cause) or r_cf(terms)

    def _danger(self):
        """As small a part of the grid as will do, and a threshold that it only just passes."""
        sound, rng = self.stations.lines, self.rng
        if self.cause == "blackout":
            left = rng.uniform(0.5, 0.8 if self.estimator != "sums" else 0.55)
            return [[replace(x, flow_mw=left * x.flow_mw) for x in own] for own in sound], {
                "threshold": None
            }
        hot, self.hot = set(), rng.permutation(self.size).tolist()
        for station in self.hot:
            hot |= {line.id for line in sound[station]}
            bad = [
                [replace(x, limit_mw=x.limit_mw / (2.5 if x.id in hot else 1)) for x in own]
                for own in sound
            ]
            if self._figure(sound) > (1.15 if self.estimator != "sums" else 1.6) * self._figure(
                bad
            ):
                break
        level = self._figure(bad) * (1.01 if self.estimator != "sums" else 1.1)
        level = level or self._figure(sound) / 2  # every line is overloaded
        key = {"r_cf": "threshold"}.get(self.cause, f"{self.cause}_threshold")
        return bad, {
            "threshold": None,
            key: {"stress": 1 / level, "margin": level - 1}.get(self.cause, level),
        }

    def _raised(self):
        return [self.gateways.of(self.network.hosts[node]).alarm.raised for node in self.new]

    def run(self):
        network, rng, gateways = self.network, self.rng, self.gateways
        network.start_all()
        if self.cause == "margin":
            self._post_lookouts()
        assert network.run_until(
            lambda: all(is_healthy(network.hosts[x].engine) for x in self.new), 400
        )
        network.run(3 * self.pace)
        gateways.full = {node for node in self.new if rng.random() < 0.15}
        set_lines(network, self.bad)
        assert network.run_until(lambda: all(self._raised()), 300 * self.pace), "no alarm"
        network.run(1 + 9 * (self.cause == "margin"))
        began, lasting = network.now, 45 * self.pace
        network.links.loss = rng.choice([0, 0, 0.1, 0.3])
        for _ in range(rng.integers(3, 10)):
            network.at(began + rng.uniform(0, 0.7 * lasting), self._strike)
        network.run(lasting)
        cleared = [x[:2] for x in gateways.told if x[1] >= began and not x[2] and x[0] < self.size]
        self._mend()
        patience = (1000 if self.is_sums else 300) + 120 * self.pace
        ticks = network.run_until(lambda: not any(self._raised()), patience)
        kind = f"{self.estimator}, {self.cause}{', mixed' * bool(self.old)}"
        return Outcome(self.seed, kind, cleared, ticks, gateways.held_ticks)

    def _post_lookouts(self):
        """The first is right. Those of 0.3.0 tell no model."""
        places, models = (
            self.rng.permutation(self.new).tolist(),
            self.rng.choice([("a", "b"), ("", "")], p=[0.7, 0.3]),
        )
        self.lookouts = [Lookout(self.network, places[0], str(models[0]), self.rng)]
        for place in places[1 : self.rng.integers(1, 4)]:
            is_hopeful = self.rng.random() < 0.7 and bool(models[1])
            self.lookouts.append(
                Lookout(self.network, place, str(models[int(is_hopeful)]), self.rng, is_hopeful)
            )

    def _strike(self):
        rng, network, gateways = self.rng, self.network, self.gateways
        # Mostly where the danger is, or beside it.
        centre = getattr(self, "hot", [0])[0]
        near = [centre, centre, *(x for x in network.graph.neighbours[centre] if x < self.size)]
        node = int(rng.choice(near) if rng.random() < 0.7 else rng.integers(self.size))
        act = rng.choice(
            [
                "kill",
                "kill",
                "restart",
                "restart all",
                "leave",
                "pause",
                "partition",
                "one way",
                "twin",
            ]
            + ["meter"] * 4
            + ["reload", "reload", "unpair", "disk"]
            + ["lookout"] * 6 * bool(self.lookouts)
        )

        def later(undo):
            if rng.random() < 0.6:
                network.at(network.now + self.pace * rng.uniform(0.5, 13), undo)

        if act in ("kill", "restart", "restart all", "leave"):
            for each in range(self.size) if act == "restart all" else [node]:
                if each in self.old or '"raised": true' in gateways.files.get(each, ""):
                    getattr(network, {"kill": "crash", "leave": "leave"}.get(act, "start"))(each)
                    later(partial(network.start, each))
        elif act == "pause":
            network.pause(node)
            later(partial(network.resume, node))
        elif act in ("partition", "one way"):
            side = set(list(network.graph.hops_from(node))[: rng.integers(1, self.size)])
            links = [x for a, b in network.graph.links() for x in ((a, b), (b, a))]
            is_both = act == "partition"
            network.links.cut |= {
                (a, b) for a, b in links if (a in side) != (b in side) and (is_both or a in side)
            }
            later(network.links.cut.clear)
        elif act == "twin" and self.is_tally and node not in self.old:
            network.clone(node)
        elif act == "meter":
            self._spoil(node)
        elif act == "reload":
            for each in rng.permutation(self.new[1:])[: rng.integers(1, self.size)].tolist():
                gateways.reload(
                    each, **(LAX if rng.random() < 0.7 else dict.fromkeys(list(LAX)[3:]))
                )
        elif act == "unpair" and self.is_tally and node in self.new and network.hosts[node].running:
            if not self.wrong_lines:
                self.wrong_lines = {x.id for x in self.bad[node]}
                network.hosts[node].engine.identify(self.stations.names[node])
        elif act == "disk":
            gateways.full ^= {node}
        elif act == "lookout":
            lookout = self.lookouts[rng.choice([0, rng.integers(len(self.lookouts))])]
            lookout.is_running, lookout.delay = rng.random() < 0.3, rng.uniform(0.1, 12)
            later(partial(setattr, lookout, "is_running", True))

    def _spoil(self, node):
        rng, meters = self.rng, self.network.meters
        for line in (x for x in self.bad[node] if rng.random() < 0.8):
            far = self.stations.across[node][line.id][0]
            # Marks on a round of gossip do not get past an older node.
            is_checked = self.paired and not (
                {node, far} <= self.old or (self.old and not self.is_tally)
            )
            if rng.random() < 0.3:
                meters.spoil(node, line, "meter_out")
            elif is_checked and line.id not in self.wrong_lines:
                self.wrong_lines.add(line.id)
                flaw = str(rng.choice([x for x in FLAWS if x != "meter_out"]))
                (sound,) = (x for x in self.stations.lines[node] if x.id == line.id)
                meters.spoil(node, sound, flaw)  # frozen at the flow from before

    def _mend(self):
        self._mend_monitors()
        set_lines(self.network, self.stations.lines)
        assert truth.true_lines(self.network) != self.bad

    def _mend_monitors(self):
        network = self.network
        network.links.cut.clear()
        network.links.loss, network.meters.flaws, self.gateways.full = 0, {}, set()
        for lookout in self.lookouts:
            lookout.is_running, lookout.delay = True, 0.5
        for host in network.hosts:
            network.resume(host.index)
            if host.index >= self.size:
                network.crash(host.index)
                continue
            self.gateways.reload(host.index)
            if not host.engine:
                network.start(host.index)
            elif self.paired:
                host.engine.identify(
                    self.stations.names[host.index], self.stations.far_ends[host.index]
                )


def run(seed, estimator):
    try:
        return Schedule(seed, estimator).run()
    except Exception as error:  # one schedule must not hide the others
        return Outcome(seed, repr(error), [], None, 0)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    chosen = partial(run, estimator=next(iter(sys.argv[3:]), None))
    outcomes = list(each_outcome(chosen, range(first, first + count), None, "schedules"))
    for kind, number in sorted(Counter(each.kind for each in outcomes).items()):
        alike = [each for each in outcomes if each.kind == kind]
        slowest = max(each.ticks_to_clear or 0 for each in alike)
        held = sum(each.held_ticks > 0 for each in alike)
        print(
            f"{kind}: {number} schedules, {held} held by the rule, cleared within {slowest} ticks"
        )
    for each in (failed := [each for each in outcomes if not each.passed]):
        print(each)
    print(sum((each.ticks_to_clear or 0) > 120 for each in outcomes), "took over 120 ticks")
    print(f"{len(outcomes) - len(failed)} of {len(outcomes)} passed")
    sys.exit(bool(failed))
