"""The commands that need no ROS."""

import base64
import json
import re
import shlex
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import A, B, Q, gap, loop, optimum, trajectory, write_csv
from recordings import shaken, true_gap

from pfdeepo_ros import Controller, extras
from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import simulate

COLUMNS = "--states x1,x2,x3,x4 --inputs u1,u2"
PNG = b"\x89PNG"


@pytest.fixture
def pfdeepo(capsys, tmp_path, monkeypatch):
    """Run a command in a folder that holds log.csv, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path / "log.csv", *trajectory(500))

    def run(line, code=0):
        try:
            result = main(shlex.split(line))
        except SystemExit as stop:
            result = stop.code
        out, err = capsys.readouterr()
        assert result == code, err
        return err if code == 2 else json.loads(out) if "--json" in line else out

    return run


def test_fit_finds_the_optimum_for_the_weights(pfdeepo):
    result = pfdeepo(f"fit log.csv {COLUMNS} --q 5,1,1,1 --r 20 --json")
    assert gap(result["gain"], A, B, np.diag([5, 1, 1, 1]), 20 * np.eye(2)) < 1e-3
    assert (result["vouched"], result["transitions"], result["rate"]) == (True, 499, 100)
    assert result["residual_std"] == pytest.approx([0.01] * 4, rel=0.15)
    assert not result["warnings"]


def test_fit_writes_files_that_start_a_node_at_rest(pfdeepo, tmp_path):
    assert "Validated: the gain above" in pfdeepo(
        f"fit log.csv {COLUMNS} --params p.yaml --checkpoint c.npz"
    )
    s = Scenario.load("p.yaml").controller
    assert gap(s.initial_gain) < 1e-3
    assert (s.rate, s.checkpoint.endswith("c.npz")) == (100, True)
    controller, plant = loop(gamma=s.gamma, state_scale=s.state_scale, kick_probability=0)
    controller.restore(checkpoint.load(tmp_path / "c.npz").memory)
    trace = simulate(controller, plant, 2000).trace
    assert np.mean(trace.modes.values == "hold") > 0.99
    assert trace.distance().max() > s.gamma / 2
    assert "left alone" in pfdeepo(f"fit log.csv {COLUMNS} --params p.yaml", 2)


@pytest.mark.parametrize(
    ("log", "words"),
    [
        ({"count": 8}, "too few samples"),
        ({"count": 300, "shake": 0}, "u1, u2 never changes"),
        ({"count": 300, "shake": 0, "K": optimum()}, "follows the others exactly"),
        ({"count": 300, "shake": 1e-4, "K": optimum() / 2}, "Add more noise to each input"),
    ],
)
def test_fit_says_what_is_lacking_and_writes_nothing(pfdeepo, tmp_path, log, words):
    write_csv(tmp_path / "log.csv", *trajectory(**log))
    result = pfdeepo(f"fit log.csv {COLUMNS} --json --params p.yaml", 1)
    assert words in result["lacking"]
    assert words in pfdeepo(f"fit log.csv {COLUMNS} --report r.png", 1)
    assert not (tmp_path / "p.yaml").exists()


def test_fit_points_to_a_delay_and_takes_in_sensor_noise(pfdeepo, tmp_path):
    write_csv(tmp_path / "log.csv", *trajectory(500, delay=1))
    assert "fit 1 far better than 0" in pfdeepo(f"fit log.csv {COLUMNS} --set history=0", 1)
    assert "fit 1 far better than 0" in pfdeepo(f"fit log.csv {COLUMNS}")
    assert "fit 1 far better than 2" in pfdeepo(f"fit log.csv {COLUMNS} --delay 2", 1)
    assert gap(pfdeepo(f"fit log.csv {COLUMNS} --delay 1 --json")["gain"]) < 1e-3
    X, U = trajectory(3000, A=0.95 * Q, B=B, noise=0.01)
    write_csv(tmp_path / "log.csv", X + np.random.default_rng(1).normal(0, 0.05, X.shape), U)
    result = pfdeepo(f"fit log.csv {COLUMNS} --json")
    assert (result["history"] > 0, result["gain_is"]) == (True, "static")
    assert gap(result["gain"], 0.95 * Q, B) < 0.2


@pytest.mark.parametrize("options", ["", "--set setpoint=[41,0]", "--set feedforward=30"])
def test_the_files_hold_the_operating_point(pfdeepo, tmp_path, options):
    X, U = trajectory(
        1000,
        A=np.array([[1, 0.02], [-0.016, 0.99]]),
        B=np.array([[0], [0.02]]),
        shake=3,
        noise=1e-3,
    )
    write_csv(tmp_path / "log.csv", X + np.array([40, 0]), U + 32)  # the spring takes 0.8 a unit
    pfdeepo(f"fit log.csv --states x1,x2 --inputs u1 --params p.yaml --checkpoint c.npz {options}")
    s = Scenario.load("p.yaml").controller
    assert s.setpoint == pytest.approx(
        [41 if "setpoint" in options else 40 + X[:, 0].mean(), 0], abs=0.02
    )
    held = pytest.approx(0.8 * s.setpoint[0], abs=0.03)
    assert s.feedforward[0] == (30 if "feedforward" in options else held)
    (controller := Controller(s)).restore(checkpoint.load(tmp_path / "c.npz").memory)
    assert controller.act(s.setpoint)[0] == held


@pytest.mark.parametrize("states", ["x1,x2,x3,x4", "x1,x2"])
def test_the_files_of_a_law_with_history_start_the_node_safely(pfdeepo, tmp_path, states):
    X, U, plant = shaken("flawed_cartpole")
    write_csv(tmp_path / "log.csv", X, U, np.arange(len(X)) / 50)
    n = len(states.split(","))
    line = f"fit log.csv --states {states} --inputs u1 --q {[100, 100, 1, 1][:n]} --r 0.1"
    result = pfdeepo(f"{line.replace(', ', ',')} --json --params p.yaml --checkpoint c.npz")
    assert result["history"] > 0
    assert result["gain_is"] == ("static" if n == 4 else "none")
    assert np.shape(result["gain"]) == ((1, 4) if n == 4 else ())

    controller = Controller(Scenario.load("p.yaml").controller)
    assert (controller.settings.initial_d is None) == (n == 4)
    first = true_gap(controller.law, plant)
    controller.restore(checkpoint.load(tmp_path / "c.npz").memory)
    assert controller.status.history == result["history"]
    assert max(first, true_gap(controller.law, plant)) < 1


def test_fit_warns_of_a_given_first_law_that_is_unstable(pfdeepo):
    line = f"fit log.csv {COLUMNS} --json --set initial_gain="
    assert "is unstable" in pfdeepo(f"{line}{[3] * 8}".replace(", ", ","))["warnings"][0]
    assert not pfdeepo(f"{line}{[0.01] * 8}".replace(", ", ","))["warnings"]


def test_with_a_delay_the_written_gain_is_stable_without_a_predictor(pfdeepo, tmp_path):
    controller, plant = loop("laplacian", delay=4, excitation_steps=2000)
    trace = simulate(controller, plant, 2000).trace
    write_csv(tmp_path / "log.csv", trace.states.values, trace.commands.values)
    line = "fit log.csv --states x1,x2,x3 --inputs u1,u2,u3 --delay 4 --params p.yaml --json"
    optimal, written = pfdeepo(line)["gain"], Scenario.load("p.yaml").controller.initial_gain
    for K, stable in ((optimal, False), (written, True)):
        outcome = simulate(*loop("laplacian", delay=4, initial_gain=K, learning=False), 1)
        assert outcome.destabilised != stable


def test_fit_reads_a_spreadsheets_file_like_a_clean_one(pfdeepo, tmp_path):
    clean = pfdeepo(f"fit log.csv {COLUMNS} --json")
    text = (tmp_path / "log.csv").read_text().replace(",", "; ").replace(".", ",").upper()
    (tmp_path / "b.csv").write_bytes(f"Messung\n\n{text}\n".replace("\n", "\r\n").encode("utf-16"))
    assert pfdeepo(f"fit b.csv {COLUMNS} --json") == clean


def test_sim_compares_on_the_same_noise(pfdeepo):
    result = pfdeepo(
        "sim default --steps 400 --seeds 2 --compare pfdeepo,deepo --sweep delta=1,2 --json"
    )
    runs = {variant["name"]: variant["runs"] for variant in result["variants"]}
    ours, again, theirs, _ = runs.values()
    assert ours == again  # no step is as large as either δ
    assert ours[0] != ours[1]
    assert ours[0]["final_gap"] == pytest.approx(gap(ours[0]["gain"]))
    assert theirs[0]["cost_per_step"] > ours[0]["cost_per_step"]


def test_a_file_of_several_robots_is_read_for_the_one_named(pfdeepo, tmp_path):
    robots = (
        f"/{name}/pfdeepo:\n  ros__parameters: {{learning: {name == 'a'}}}\n" for name in "ab"
    )
    (tmp_path / "two.yaml").write_text("".join(robots))
    line = "sim --steps 100 --params two.yaml"
    assert "--namespace" in pfdeepo(line, 2)
    for name, learns in (("a", True), ("b", False)):
        (run,) = pfdeepo(f"{line} --namespace {name} --json")["variants"][0]["runs"]
        assert np.any(run["gain"]) == learns


def test_sim_fails_when_the_plant_is_destabilised(pfdeepo):
    assert "1 of 1" in pfdeepo(
        "sim laplacian --set initial_gain=3 --set learning=false --report r.png", 1
    )


@pytest.mark.parametrize(
    "line",
    [
        "sim springs --steps 300",
        "sim --steps 99 --seeds 2 --sweep gamma=0,1",
        "paper",
        f"fit log.csv {COLUMNS}",
    ],
)
def test_reports_are_one_picture_or_one_page(pfdeepo, tmp_path, line):
    pfdeepo(f"{line} --report r.png")
    assert (tmp_path / "r.png").read_bytes().startswith(PNG)
    summary = pfdeepo(f"{line} --report r.html")
    page = (tmp_path / "r.html").read_text()
    (link,) = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(PNG)
    assert summary.splitlines()[1] in page
    assert "<dt>q</dt>" in page


def test_a_users_text_stays_text(pfdeepo, tmp_path):
    log = (tmp_path / "log.csv").read_text().replace("x1", r"<b>$\bad{$").replace("u1", "_u")
    (tmp_path / "<i>.csv").write_text(log)
    line = r"fit '<i>.csv' --states '<b>$\bad{$,x2,x3,x4' --inputs _u,u2 --report"
    pfdeepo(f"{line} r.png")
    pfdeepo(f"{line} r.html")
    page = (tmp_path / "r.html").read_text()
    assert "&lt;b&gt;" in page
    assert not re.search("<[bi]>", page)


def test_paper_reproduces_the_quiet_rest_and_shows_the_gap(pfdeepo):
    rows = {line[:21].strip(): line[21:].split() for line in pfdeepo("paper").splitlines()}
    assert float(rows["DeePO with probing"][0]) > 10 * float(rows["PFDeePO"][0])
    assert rows["PFDeePO"][-1] == "20.6%"
    assert float(rows["pfdeepo's default"][-1].rstrip("%")) < 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sim cartpol", "did you mean 'cartpole'"),
        ("sim --set gama=1", "did you mean 'gamma'"),
        ("sim --sweep gamma=1,-1", "gamma must be at least 0"),
        ("sim --steps 0", "at least 1"),
        ("sim --report r.pdf", ".html or .png"),
        ("sim --report nowhere/r.png", "not a writable folder"),
        (f"fit nothing.csv {COLUMNS}", "nothing.csv does not exist"),
        ("fit log.csv", "--states"),
        ("fit log.csv --states x1,y --inputs u1", "line 1"),
        ("fit log.csv --states x1,x1 --inputs u1", "twice"),
        (f"fit log.csv {COLUMNS} --q 1,2", "q must be 4×4"),
        (f"fit log.csv {COLUMNS} --rate 50", "recorded at 100 Hz"),
        (f"fit log.csv {COLUMNS} --time none --params p.yaml", "give --rate"),
        ("report log.csv", "not a bag"),
    ],
)
def test_bad_input_is_explained(pfdeepo, line, words):
    assert words in pfdeepo(line, 2)


def test_a_missing_extra_says_how_to_install_it(pfdeepo, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    assert "pip install '.[plot]'" in pfdeepo("paper", 2)
    assert "pip install '.[ros]'" in pfdeepo("demo", 2)
    assert "pip install '.[bag]'" in pfdeepo("fit .", 2)


@pytest.mark.parametrize("command", ["demo", "sim", "fit", "paper", "report"])
def test_help_has_an_example(pfdeepo, command):
    assert f"\n  pfdeepo {command}" in pfdeepo(f"{command} --help")


def test_a_progress_bar_shows_on_stderr_and_only_for_long_work(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(common, "time", clock)
    with common.progress("reading") as advance:
        advance(0.2)
        assert capsys.readouterr() == ("", "")
        clock.monotonic = lambda: 1
        advance(0.4)
        advance(1.1)
    out, err = capsys.readouterr()
    assert (out, "reading  40%" in err) == ("", True)
