"""Virtual meshes of stations with real lines, far ends and alarms."""

from dataclasses import replace

from launcher.bench.tally import seconds_until
from launcher.sim import meshes, truth
from launcher.sim.fleet_audit import Alarms
from protocol.health import is_healthy
from protocol.metric import r_cf, stress


def set_lines(network, lines):
    """What each station's lines truly carry from now on."""
    world = network.world
    world.stations = replace(world.stations, lines=[tuple(own) for own in lines])
    world.surge((), 0)  # so that it forgets what it has metered


class Fleet:
    """A running tally, with hops of 5 to 15 ms. Its alarm is at `threshold` times its R_CF."""

    def __init__(self, case="ieee14", paired=True, threshold=0.9, seed=1, start=True, **settings):
        self.mesh = meshes.braced(meshes.from_case(case)) if isinstance(case, str) else case
        self.size = len(self.mesh.graph)
        self.network = self.mesh.fleet(seed, paired, **({"estimator": "tally"} | settings))
        self.network.links.delay, self.network.links.jitter = 0.005, 0.01
        self.meters, self.world = self.network.meters, self.network.world
        self.alarms = self._alarms_at(threshold * self.truth())
        self.run = self.network.run
        if start:
            self.network.start_all()
            assert self.network.run_until(self.healthy, 400)
            self.run(6)

    def _alarms_at(self, threshold):
        return Alarms(self.network, threshold)

    def contributions(self):
        return list(map(self.network.settings.contribution, truth.true_lines(self.network)))

    def truth(self):
        return r_cf(self.contributions())

    def stress(self):
        return stress(self.contributions())

    def engine(self, node):
        return self.network.hosts[node].engine

    def results(self):
        return [each.result.estimate for each in self.network.engines()]

    def healthy(self):
        return all(map(is_healthy, self.network.engines()))

    def nobody_healthy(self):
        return not any(map(is_healthy, self.network.engines()))

    def exact(self, within=1e-9):
        wanted = self.truth()
        return self.healthy() and all(abs(x.r_cf / wanted - 1) <= within for x in self.results())

    def all_alarmed(self):
        return all(self.alarms.raised().values())

    def any_alarmed(self):
        return any(self.alarms.raised().values())

    def seconds_until(self, condition):
        return seconds_until(self.network, condition)

    def holds(self, condition, seconds):
        for _ in range(5 * seconds):
            self.run(0.2)
            if not condition():
                return False
        return True

    def largest_group(self):
        return max(truth.host_groups(self.network), key=len)

    def line(self, station, line_id):
        return next(x for x in truth.true_lines(self.network)[station] if x.id == line_id)

    def spoil(self, station, line_id, flaw):
        self.meters.spoil(station, self.line(station, line_id), flaw)

    def told(self, node):
        """What its on_alarm would have been run for: True to raise, False to clear."""
        return [raised for index, _, raised in self.alarms.told if index == node]
