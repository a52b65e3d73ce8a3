"""Virtual gateways with operators at them, and the schedules of `frozen` with acts at random.

`python -m tests.support.shifts FIRST_SEED COUNT [ESTIMATOR]` runs those, on every core.
"""

import sys
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from launcher.console.parallel import each_outcome
from protocol.engine import Engine
from protocol.journal.entries import Kind
from protocol.shift.annunciator import Memory, State
from protocol.shift.desk import SHELVABLE, Desk, Refused
from tests.support.fleets import Fleet, set_lines
from tests.support.frozen import Gateways, Schedule

EPOCH = 1_800_000_000.0
WHO = "operator", "socket"


class Desks(Gateways):
    """Each keeps its journal over a restart, unless its disk is full."""

    def __init__(self, network, thresholds):
        self.signals, self.skews = defaultdict(list), defaultdict(float)
        self._desks, self.stored = {}, {}
        super().__init__(network, thresholds)
        deliver = network.deliver

        def deliver_and_review(index, data, sender):
            deliver(index, data, sender)
            host = network.hosts[index]
            if (
                host.running
                and self.of(host)
                and self._desks[index][2] != self.desk(index).journal.revision
            ):
                self._review(host)

        network.deliver = deliver_and_review

    def of(self, host):
        watch = super().of(host)
        if watch and self._desks.get(host.index, [None])[0] is not watch:
            desk = Desk(host.engine, watch, self._network.meters.stations.names[host.station])
            self._desks[host.index] = [watch, desk, 0]
            desk.restore(*self.stored.get(host.index, ((), (), Memory())))
        return watch

    def desk(self, index):
        host = self._network.hosts[index]
        self.of(host)
        desk, now = self._desks[index][1], self._network.clock(host)
        desk.set_clocks(now, EPOCH + now + self.skews[index])
        return desk

    def act(self, index, what, *arguments, **options):
        """As the daemon does."""
        self._review(host := self._network.hosts[index])
        done = getattr(self.desk(index), what)(*arguments, **options)
        self._review(host)
        self._network.flush(index)
        return done

    def present(self):
        return [x.index for x in self._network.hosts if x.running and isinstance(x.engine, Engine)]

    def states(self):
        return {self.desk(each).annunciator.memory.state for each in self.present()}

    def entries(self, index, *kinds):
        found = (each.entry for each in self.desk(index).journal)
        return sorted(
            (x for x in found if x.kind in kinds or not kinds), key=lambda x: (x.at_ms, x.id)
        )

    def rings(self):
        """The numbers that each node has been rung with, if they are the same at all."""
        [same] = {
            tuple(x.ring if x.is_raised else "cleared" for x in self.signals[node])
            for node in self.present()
        }
        return list(same)

    def _review(self, host):
        if not self.of(host):
            return
        desk, index = self.desk(host.index), host.index
        if signal := desk.review():
            self.signals[index].append(signal)
            self.told.append((index, self._network.now, signal.is_raised))
        if self._desks[index][2] != desk.journal.revision:
            self._desks[index][2] = desk.journal.revision
            self._network.at(self._network.now, partial(self._network.flush, index))

    def _tick(self):
        super()._tick()
        for index in set(self.present()) - self.full:
            desk = self.desk(index)
            kept = [each[:2] for each in desk.journal]
            self.stored[index] = kept, set(desk.distrusted), desk.annunciator.memory


class Shift(Fleet):
    """A sound grid whose alarm is at 90% of its R_CF."""

    def __init__(self, case="ieee14", margin_threshold=None, **settings):
        self._margin_threshold = margin_threshold
        super().__init__(case, **settings)
        self.sound, self.desks, self.act = self.world.stations.lines, self.alarms, self.alarms.act

    def _alarms_at(self, threshold):
        return Desks(
            self.network, {"threshold": threshold, "margin_threshold": self._margin_threshold}
        )

    def set(self, strength=1.0, open_lines=(), seconds=5):
        """R_CF is `strength` times what it was, since all limits are."""
        lines = [
            [
                replace(
                    x, limit_mw=strength * x.limit_mw, flow_mw=x.flow_mw * (x.id not in open_lines)
                )
                for x in own
            ]
            for own in self.sound
        ]
        set_lines(self.network, lines)
        self.run(seconds)


class ShiftSchedule(Schedule):
    """Operators act while the monitors are struck. Then the grid gets worse, and at last sound."""

    gateways_kind = Desks

    def __init__(self, seed, estimator=None, cause=None):
        super().__init__(seed, estimator, cause)
        self.dice, self.acts, self.faults = np.random.default_rng([seed, 34]), Counter(), []
        self.gateways.skews.update(enumerate(self.dice.uniform(-2, 2, self.size)))

    def _strike(self):
        super()._strike()
        if self.dice.random() < 0.3:
            self.network.partition(set(self.dice.choice(self.size, self.size // 2).tolist()))
        for _ in range(3):
            self.network.at(self.network.now + self.pace * self.dice.uniform(0, 10), self._act)

    def _act(self):
        dice, desks = self.dice, self.gateways
        if not (present := desks.present()):
            return
        node, seconds = int(dice.choice(present)), float(dice.choice([5, 20, 10_000]))
        cause = str(dice.choice([self.cause, self.cause, *SHELVABLE]))
        station = int(dice.integers(self.size))
        what, *arguments = [
            ("acknowledge", *WHO),
            ("acknowledge", *WHO),
            ("shelve", Kind.CAUSE_SHELVED, cause, seconds, *WHO, "why"),
            ("shelve", Kind.CONTINGENCY_SHELVED, "x", seconds, *WHO, "why"),
            ("end", Kind.CAUSE_SHELVED, cause, *WHO),
            ("plan_work", Kind.GATEWAY_OUT, self.stations.names[station], seconds, *WHO, "why"),
            ("plan_work", Kind.LINE_OUT, self.bad[station][0].id, seconds, *WHO, "why"),
        ][dice.integers(7)]
        with suppress(Refused):
            desks.act(node, what, *arguments)
            self.acts[what] += 1

    def _mend(self):
        network, desks = self.network, self.gateways
        self._mend_monitors()
        network.run(40 * self.pace)
        self._check_one_state("after the partitions")
        # The worst that operators could do: leave it as quiet as it can be.
        what = (
            ("acknowledge", *WHO),
            ("shelve", Kind.CAUSE_SHELVED, self.cause, 10_000, *WHO, "why"),
        )
        for node in self.new:
            with suppress(Refused):
                desks.act(node, *what[int(self.cause != "blackout" and self.seed % 2)])
                desks.act(node, *what[0])
        network.run(8 * self.pace)
        if any(self._state_of(x) == State.UNACKNOWLEDGED for x in self.new):
            self.faults.append("it could not be quietened")
        began, key = network.now, "flow_mw" if self.cause == "blackout" else "limit_mw"
        figure = self._figure(self.bad)
        worse = [[replace(x, **{key: getattr(x, key) / 2.5}) for x in own] for own in self.bad]
        if self.cause == "blackout" or self._figure(worse) < 0.6 * figure:  # stress has its bound
            set_lines(network, worse)
            has_rung = partial(self._have_all_rung, began)
            if not network.run_until(has_rung, 120 * self.pace):
                self.faults.append("an act has hidden a worse danger")
            self.acts["worsenings"] += 1
        set_lines(network, self.stations.lines)

    def _have_all_rung(self, since):
        rung = {node for node, at, is_raised in self.gateways.told if at >= since and is_raised}
        return all(x in rung and self._state_of(x) == State.UNACKNOWLEDGED for x in self.new)

    def _state_of(self, node):
        return self.gateways.desk(node).annunciator.memory.state

    def _check_one_state(self, when):
        """Among those that reach each other without an earlier release, which passes nothing on."""
        desks, graph = self.gateways, self.network.graph
        for a, b in (each for each in graph.links() if {*each} <= {*self.new}):
            shared = ({x.entry for x in desks.desk(node).journal if x.is_shared} for node in (a, b))
            if next(shared) != next(shared):
                self.faults.append(f"{when}, the journals of {a} and {b} differ")
            # One node alone can take a mended meter for a blackout, and must then ring.
            causes = (desks.of(self.network.hosts[node]).alarm.causes for node in (a, b))
            if next(causes) == next(causes) and self._state_of(a) != self._state_of(b):
                self.faults.append(
                    f"{when}, {a} is {self._state_of(a)} and {b} {self._state_of(b)}"
                )

    def run(self):
        outcome = super().run()
        self.network.run(10 * self.pace)
        self._check_one_state("in the end")
        outcome.faults, outcome.acts = self.faults, self.acts
        return outcome


def run(seed, estimator):
    try:
        outcome = ShiftSchedule(seed, estimator).run()
    except Exception as error:  # one schedule must not hide the others
        return seed, Counter(), [repr(error)]
    return seed, outcome.acts, outcome.faults + [outcome] * (not outcome.passed)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    chosen = partial(run, estimator=next(iter(sys.argv[3:]), None))
    outcomes = list(each_outcome(chosen, range(first, first + count), None, "schedules"))
    for seed, _, faults in (failed := [each for each in outcomes if each[2]]):
        print(seed, faults[:2])
    print(dict(sum((acts for _, acts, _ in outcomes), Counter())))
    print(f"{len(outcomes) - len(failed)} of {len(outcomes)} passed")
    sys.exit(bool(failed))
