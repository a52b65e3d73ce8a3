import csv
import json

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from launcher.sim import meshes, truth
from launcher.sim.batch import AlongLinks, Batch, Everyone, _waves
from launcher.sim.geometric import geometric
from protocol.gossip.estimators import slots
from protocol.gossip.estimators.slots import Slots
from protocol.gossip.snapshot import Snapshot
from protocol.metric import Contribution
from tests.support.plots import plotted, run_plotting
from tests.support.processes import run
from tests.support.shared import ROOT
from tests.support.virtual import settle


def own_samples(network):
    return np.array([host.engine.estimator.slots.own for host in network.hosts])


@pytest.mark.slow
def test_the_batched_path_agrees_with_the_engine_in_result_and_speed(monkeypatch):
    # The batched path has no rounds, so here retraction and the TTL must do all the work.
    monkeypatch.setattr(Snapshot, "want", lambda *_: None)
    mesh = meshes.from_case("ieee118")
    network = mesh.network(1, samples=24, ttl=80, round=1e6, speed_budget=0)
    network.start_all()
    network.run(0)
    batch = Batch(AlongLinks(mesh.graph), own_samples(network), 80, np.random.default_rng(1))

    def compare():
        ticks = network.run_until(lambda: truth.is_right(network), 300)
        steps = batch.steps_until_right()
        assert (
            batch.slots.values[batch.alive] == network.engines()[0].estimator.slots.values
        ).all()
        assert 0.6 < steps / ticks < 1.6

    compare()
    settle(network)
    for node in range(0, 118, 2):
        network.change(node, Contribution(node + 1, 0.5))
    batch.change(own_samples(network))
    compare()
    for node in (48, 79):
        network.crash(node)
    batch.crash([48, 79])
    compare()


def test_the_batched_path_has_no_merge_rule_of_its_own(monkeypatch):
    monkeypatch.setattr(slots, "merge", lambda values, ttl, *_: (values, ttl))
    rng = np.random.default_rng(0)
    batch = Batch(Everyone(8), np.float32(rng.random((8, 4))), 50, rng)
    with pytest.raises(RuntimeError):
        batch.steps_until_right(limit=30)


def test_waves_give_the_outcome_of_going_pair_by_pair():
    rng = np.random.default_rng(0)
    own, a = np.float32(rng.random((50, 8))), rng.permutation(50)
    b = Everyone(50).partners(rng)[a]

    def outcome(groups):
        state = Slots(own.shape, 50)
        state.replace_own(own)
        for x, y in groups:
            state.absorb(y, state.values[x], state.ttl[x])
            state.absorb(x, state.values[y], state.ttl[y])
        return state.values.tobytes(), state.ttl.tobytes()

    assert outcome(_waves(a, b, 50)) == outcome(zip(a, b, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("diameter", [4, 12])
def test_a_geometric_graph_has_its_diameter_and_partners_are_uniform_neighbours(diameter):
    rng = np.random.default_rng(3)
    placed = geometric(300, diameter, rng)
    linked = np.zeros((300, 300))
    linked[tuple(np.transpose(placed.graph().links()))] = 1
    assert shortest_path(linked, directed=False).max() == diameter
    picks = np.array([placed.partners(rng) for _ in range(1500)])
    for node in (0, 150, 299):
        assert set(picks[:, node]) == set(placed.graph().neighbours[node])


SCENARIO = """
[[fault]]
at = 60
kind = "crash"
fraction = 0.25

[[fault]]
at = 260
kind = "change"
nodes = ["n1", "n2", "n3", "n4"]
"""


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def draws(panel, label, xs, ys):
    return np.allclose(panel.curve(label), [xs, ys], equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["--engine", "--batched"])
def test_simulate_is_seeded_and_gives_a_table_json_and_a_plot(tmp_path, method):
    (tmp_path / "s.toml").write_text(SCENARIO)
    arguments = "simulate", "complete", "--nodes", 8, "--scenario", tmp_path / "s.toml", method
    first = run_plotting(*arguments, "--json", "--plot", tmp_path / "s.png").stdout
    assert first == run(*arguments, "--json", cwd=tmp_path).stdout
    start, crash, change = json.loads(first)["events"]
    assert start["ticks_to_right"] < 10
    assert change["ticks_to_right"] < 40
    # The engine finds a node silent within seconds; the bare merge rules wait for the TTL.
    assert (3 < crash["ticks_to_right"] < 10) == (method == "--engine")
    assert change["r_cf"] == pytest.approx(change["exact"], rel=0.5)
    timeline, (values, *_, shares) = json.loads(first)["timeline"], plotted(tmp_path / "s.png")
    ticks = np.arange(len(timeline)) + 1
    assert draws(values, "truth", ticks, column(timeline, "exact"))
    assert draws(shares, "agreeing", ticks, 100 * column(timeline, "agreeing"))
    assert shares.texts == [crash["event"], change["event"]]
    assert ("published" in values.legend) == (method == "--engine")
    assert "crash of 2" in run(*arguments, "--seed", 1, cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("fault", "arguments", "message"),
    [
        ('kind = "crash"\nnodes = ["x"]', [], "no node is named 'x'"),
        ('kind = "loss"\nlevel = 30', [], "write 0.3 for 30%"),
        ('kind = "crash"', [], "either nodes or fraction"),
        ('kind = "wander"\nlevel = 2', [], "level is a share"),
        ('kind = "ramp"\nlevel = 0.3', [], "and over, in ticks"),
        ('kind = "crash_loop"\nfraction = 0.1', [], "and every, in ticks"),
        ('kind = "cascade"\nevery = 4\ncount = 2', [], "needs power lines"),
        ('kind = "heal"', ["--batched"], "for heal, add --engine"),
        ('kind = "heal"', ["--plot", "x.doc"], "must end in .png"),
    ],
)
def test_simulate_refuses_mistakes(tmp_path, fault, arguments, message):
    (tmp_path / "s.toml").write_text(f"[[fault]]\nat = 1\n{fault}")
    done = run(
        "simulate", "complete", "--nodes", 4, "--scenario", "s.toml", *arguments, cwd=tmp_path
    )
    assert (done.returncode, message in done.stderr) == (1, True)


@pytest.mark.slow
def test_a_scenario_moves_a_grid_and_the_published_value_follows(tmp_path):
    moving = (ROOT / "deploy/examples/moving.toml").read_text()
    (tmp_path / "s.toml").write_text(moving.replace("bus49", "bus12").replace("= 10\n", "= 2\n"))
    arguments = "ieee14", "--scenario", tmp_path / "s.toml", "--set", "estimator=census", "--json"
    found = json.loads(run_plotting("simulate", *arguments, "--plot", tmp_path / "s.png").stdout)
    first, last = found["timeline"][0], found["timeline"][-1]
    assert abs(last["exact"] / first["exact"] - 1) > 0.1
    assert last["published"] == pytest.approx(last["exact"], rel=0.03)
    assert found["service"]["oldest_result"] < found["service"]["oldest_reading"]
    values, ages, _ = plotted(tmp_path / "s.png")
    ticks = np.arange(len(found["timeline"])) + 1
    for panel, label, key in (
        (values, "truth", "exact"),
        (values, "published", "published"),
        (ages, "readings", "reading_age"),
        (ages, "result", "result_age"),
    ):
        assert draws(panel, label, ticks, column(found["timeline"], key)), label


@pytest.mark.slow
def test_the_cascade_study_draws_every_estimator(tmp_path):
    run_plotting("study", "cascade", "--quick", "--jobs", 1, "-o", tmp_path)
    rows = list(csv.DictReader((tmp_path / "cascade.csv").read_text().splitlines()))
    for exact in ("tally", "census"):
        assert float(rows[95][exact]) == pytest.approx(float(rows[95]["truth"]), rel=1e-9)
        assert float(rows[89][exact]) != pytest.approx(float(rows[95]["truth"]), rel=1e-3)
    (panel,) = plotted(tmp_path / "cascade.png")
    assert panel.legend == ["sums", "census", "tally", "the truth"]
    for label in panel.legend:
        assert draws(panel, label, column(rows, "second"), column(rows, label.split()[-1])), label


@pytest.mark.slow
def test_every_study_runs_in_its_quick_form(tmp_path):
    run_plotting("study", "all", "--quick", "-o", tmp_path)
    tables = {
        p.stem: list(csv.DictReader(p.read_text().splitlines())) for p in tmp_path.glob("*.csv")
    }
    assert set(tables) == {"dynamics", "convergence", "recovery", "ttl", "demand", "day"}
    assert [tables["dynamics"][step]["share_right"] for step in (49, 199, 299)] == ["1.0"] * 3
    assert all(int(row["round_stamp"]) < int(row["retraction"]) for row in tables["recovery"])
    for row in tables["day"]:
        assert 0 < abs(float(row["m_10000"]) / float(row["central"]) - 1) < 0.04

    panels = {name: plotted(tmp_path / f"{name}.png") for name in tables}
    for name, panel, label, x, y, only in (
        ("dynamics", 0, "true sum", "step", "true_sum", {}),
        ("dynamics", 0, "raw estimate", "step", "median", {}),
        ("convergence", 0, "complete", "nodes", "clean_start", {"diameter": "1"}),
        ("convergence", 0, "20 hops", "nodes", "clean_start", {"diameter": "20"}),
        ("recovery", 0, "10 hops", "nodes", "retraction", {"diameter": "10"}),
        ("recovery", 1, "10 hops", "nodes", "round_stamp", {"diameter": "10"}),
        ("ttl", 0, "1,000 nodes", "ttl", "retraction", {}),
        ("demand", 0, "base", "hour", "base", {}),
        ("demand", 0, "profile 2", "hour", "profile_2", {}),
        ("day", 0, "central", "hour", "central", {}),
        ("day", 0, "gossip, m = 10000", "hour", "m_10000", {}),
    ):
        rows = [row for row in tables[name] if only.items() <= row.items()]
        assert draws(panels[name][panel], label, column(rows, x), column(rows, y)), (name, label)
