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
from tests.support.processes import run
from tests.support.shared import ROOT
from tests.support.virtual import settle

PNG = b"\x89PNG"


def own_samples(network):
    return np.array([host.engine.estimator.slots.own for host in network.hosts])


@pytest.mark.system
def test_the_batched_path_agrees_with_the_engine_in_result_and_speed(monkeypatch):
    # The batched path has no rounds, so here retraction and the TTL must do all the work.
    monkeypatch.setattr(Snapshot, "want", lambda *_: None)
    mesh = meshes.from_case("ieee118")
    network = mesh.network(1, samples=24, ttl=80, round=1e6)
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


@pytest.mark.system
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


@pytest.mark.system
@pytest.mark.parametrize("method", ["--engine", "--batched"])
def test_simulate_is_seeded_and_gives_a_table_json_and_a_plot(tmp_path, method):
    (tmp_path / "s.toml").write_text(SCENARIO)
    arguments = "simulate", "complete", "--nodes", 8, "--scenario", "s.toml", method
    first = run(*arguments, "--json", "--plot", "s.png", cwd=tmp_path).stdout
    assert first == run(*arguments, "--json", cwd=tmp_path).stdout
    start, crash, change = json.loads(first)["events"]
    assert start["ticks_to_right"] < 10
    assert change["ticks_to_right"] < 40
    # The engine finds a node silent after 20 ticks; the bare merge rules wait for the TTL.
    assert (20 < crash["ticks_to_right"] < 50) == (method == "--engine")
    assert change["r_cf"] == pytest.approx(change["exact"], rel=0.5)
    assert (tmp_path / "s.png").read_bytes().startswith(PNG)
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


@pytest.mark.system
def test_a_scenario_moves_a_grid_and_the_published_value_follows(tmp_path):
    moving = (ROOT / "deploy/examples/moving.toml").read_text()
    (tmp_path / "s.toml").write_text(moving.replace("bus49", "bus12").replace("= 10\n", "= 2\n"))
    arguments = "ieee14", "--scenario", "s.toml", "--set", "estimator=census", "--plot", "s.png"
    found = json.loads(run("simulate", *arguments, "--json", cwd=tmp_path).stdout)
    first, last = found["timeline"][0], found["timeline"][-1]
    assert abs(last["exact"] / first["exact"] - 1) > 0.1
    assert last["published"] == pytest.approx(last["exact"], rel=0.03)
    assert found["service"]["oldest_result"] < found["service"]["oldest_reading"]
    assert (tmp_path / "s.png").read_bytes().startswith(PNG)


@pytest.mark.system
def test_the_cascade_study_draws_every_estimator(tmp_path):
    done = run("study", "cascade", "--quick", "--jobs", 1, "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader((tmp_path / "cascade.csv").read_text().splitlines()))
    assert float(rows[95]["tally"]) == pytest.approx(float(rows[95]["truth"]), rel=1e-9)
    assert float(rows[95]["census"]) != pytest.approx(float(rows[95]["truth"]), rel=1e-3)
    assert (tmp_path / "cascade.png").read_bytes().startswith(PNG)


@pytest.mark.system
def test_every_study_runs_in_its_quick_form(tmp_path):
    done = run("study", "all", "--quick", "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    tables = {
        p.stem: list(csv.DictReader(p.read_text().splitlines())) for p in tmp_path.glob("*.csv")
    }
    assert set(tables) == {"dynamics", "convergence", "recovery", "ttl", "demand", "day"}
    assert all((tmp_path / f"{name}.png").read_bytes().startswith(PNG) for name in tables)
    assert [tables["dynamics"][step]["share_right"] for step in (49, 199, 299)] == ["1.0"] * 3
    assert all(int(row["round_stamp"]) < int(row["retraction"]) for row in tables["recovery"])
    for row in tables["day"]:
        assert 0 < abs(float(row["m_10000"]) / float(row["central"]) - 1) < 0.04
