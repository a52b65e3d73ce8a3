"""A history on other machines, through real daemons, and from Grid2Op."""

import csv
import json
import sys

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.e2e.test_live_view import live_url
from tests.support.histories import CASE, saved, wide
from tests.support.processes import free_port, run, wait_for
from tests.support.shared import ROOT

COAST, HISTORY = ROOT / "deploy/examples/coast.m", ROOT / "deploy/examples/coast-history.csv"
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def printed(*arguments):
    done = run("replay", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return list(map(json.loads, done.stdout.splitlines()))


@pytest.mark.peer
def test_a_dask_cluster_gives_the_same_though_a_worker_dies(lab):
    pytest.importorskip("distributed")
    dask, port = [sys.executable, "-m", "dask"], free_port()
    lab.spawn([*dask, "scheduler", *LOOPBACK, "--port", port], "scheduler")
    address, path = f"tcp://127.0.0.1:{port}", lab.folder / "h.csv"
    worker = [*dask, "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny"]
    workers = [lab.spawn(worker, f"worker{number}") for number in (0, 1)]
    wait_for(lambda: all("Registered to" in lab.output(f"worker{x}") for x in (0, 1)))
    saved(path, wide(np.linspace(0.5, 1.3, 60), minutes=60))
    process = lab.gridfly("replay", CASE, path, "--json", "--scheduler", address)
    wait_for(lambda: '"time"' in lab.output("replay"))
    workers[0].kill()
    assert process.wait(120) == 0
    found = [json.loads(x) for x in lab.output("replay").splitlines() if x.startswith("{")]
    assert found == printed(CASE, path, "--jobs", "1")


@pytest.mark.peer
def test_a_scheduler_that_cannot_be_is_named(tmp_path):
    pytest.importorskip("distributed")
    done = run("replay", CASE, saved(tmp_path / "h.csv", wide([1])), "--scheduler", "ftp://x")
    assert done.stderr.splitlines()[-1].startswith("error: --scheduler ftp://x: ")


def calm_then_worst(lab):
    """Two hours of the example, and what a replay says of them."""
    every = printed(COAST, HISTORY)
    chosen = [0, int(np.argmin([each["margin"] for each in every]))]
    header, *rows = csv.reader(HISTORY.read_text().splitlines())
    return saved(lab.folder / "h.csv", [header, *(rows[x] for x in chosen)]), [
        every[x] for x in chosen
    ]


def shows(judged):
    def check(status):
        ahead = status["lookahead"]
        is_near = ahead and ahead["margin"] == pytest.approx(judged["margin"], abs=0.01)
        is_same = status["r_cf"] == pytest.approx(judged["r_cf"]) and status["healthy"]
        return is_near and is_same and status["alarm_causes"] == judged["alarm_causes"]

    return check


@pytest.mark.peer
def test_the_demo_plays_a_history_and_shows_what_the_replay_says(lab, page):
    path, (calm, worst) = calm_then_worst(lab)
    lab.gridfly("demo", "--case", COAST, "--replay", path, "--pace", 12, "--dir", lab.folder)
    page.goto(live_url(lab, "demo"))
    names = [f"bus{number}" for number in (1, 2, 3, 4)]
    for judged in (calm, worst):
        expect(page.locator("#subtitle")).to_contain_text(judged["time"][:16].replace("T", " "))
        lab.agree(names, shows(judged))
    expect(page.locator("#alarm")).to_contain_text("the margin fell")
    wait_for(lambda: "the history is over" in lab.output("demo"))
    assert "cannot be switched" in run("control", lab.folder, "trip", "1-2").stderr


@pytest.mark.slow
def test_up_plays_it_to_stations_from_a_given_time(lab):
    path, (_, worst) = calm_then_worst(lab)
    settings = "--set", "estimator=tally", "--set", "margin_threshold=0.05"
    assert (
        run("topology", COAST, "-o", lab.folder / "t.toml", "--stations", *settings).returncode == 0
    )
    assert "--case" in run("up", lab.folder / "t.toml", "--replay", path).stderr
    wrong = run(
        "up", lab.folder / "t.toml", "--replay", path, "--case", COAST, "--start", "2100-01-01"
    )
    assert "has ended by then" in wrong.stderr
    lab.up("t.toml", "--replay", path, "--case", COAST, "--start", worst["time"])
    lab.agree(["bus1", "bus2"], shows(worst))


@pytest.mark.peer
def test_the_report_of_a_grid2op_episode_has_the_alarm_before_its_blackout(tmp_path, page):
    episodes = pytest.importorskip("tests.support.grid2op_episodes")
    env, limits = episodes.environment("l2rpn_neurips_2020_track1", tmp_path)
    steps, ends_badly = episodes.sample(env, limits, np.random.default_rng(1), 1)[-1]
    [times] = episodes.write_history(tmp_path / "history.csv", env, [(steps, ends_badly)])
    # The margin would stand from the start. This threshold is from other episodes.
    options = "--no-margin", "--set", "stress_threshold=0.243"
    episodes.replayed(tmp_path, *options, "--report", tmp_path / "r.html")
    page.goto((tmp_path / "r.html").as_uri())
    raised = page.get_by_role("row", name="to the end Stress").get_by_role("cell").first
    assert ends_badly and times[0] < raised.inner_text().replace(" ", "T") < times[-2]
