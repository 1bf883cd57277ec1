"""What users may type, and what they are told when it is wrong."""

import numpy as np
import pytest

from pfdeepo_ros import Settings
from pfdeepo_ros.data import parameters
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.scenario import Scenario


@pytest.mark.parametrize(
    "q", [[2, 0.5], [2, 0, 0, 0.5], [[2, 0], [0, 0.5]], "[2, 5e-1]", "[[2, 0], [0, .5]]", "2,0.5"]
)
def test_every_form_of_a_matrix(q):
    np.testing.assert_array_equal(Settings(2, 1, q=q).q, [[2, 0], [0, 0.5]])


def test_defaults_and_lenient_forms():
    s = Settings(3, 2, gamma=1, u_max="[.inf, 2]", initial_gain=[1, 2, 3, 4, 5, 6], seed=2**60 + 1)
    assert (s.gamma, s.eta, s.excitation_steps, s.seed) == (1.0, 0.2, 50, 2**60 + 1)
    assert s.u_max.tolist() == [np.inf, 2]
    assert s.initial_gain[1, 0] == 4
    assert Settings(1, 1, step_rule="gradient").eta == 1e-4


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("n_states", 0, "at least 1"),
        ("n_states", 10**9, "at most 200"),
        ("n_inputs", 1.5, "whole number"),
        ("gamma", -1, "at least 0"),
        ("gamma", float("nan"), "finite"),
        ("gamma", True, "a number"),
        ("gamma", "wide", "a number"),
        ("gamma", [1, 2], "one number"),
        ("eta", 2, "at most 1"),
        ("q", [1, 2, 3], "2×2"),
        ("q", [1, 0], "positive definite"),
        ("q", [[1, 0.5], [0, 1]], "symmetric"),
        ("q", [[1, 0], [1]], "equal length"),
        ("initial_gain", 3, "1×2"),
        ("initial_gain", [[1], [2]], "1×2"),
        ("algorithm", "lqr", "pfdeepo or deepo"),
        ("safeguard", "maybe", "true or false"),
        ("v_min", 1.1, "at most 1"),
        ("forgetting", 0, "above 0"),
        ("state_scale", [1, 0], "above 0"),
        ("u_max", -5, "above u_min"),
        ("u_min", np.inf, "no limit"),
        ("seed", -1, "at least 0"),
        ("rate", 0, "at least"),
        ("state_timeout", 0.001, "longer than a period"),
        ("state_timeout", -1, "at least 0"),
        pytest.param("q", "[" * 20_000 + "]" * 20_000, "limit of 20 levels", id="deep"),
        pytest.param("q", "[1," * 20_000, "limit of 20 levels", id="ragged"),
        pytest.param("q", "1," * 300_000, "limit of 250,000 values", id="long"),
        ("state_fields", ["/a:x"], "n_states is 2"),
        ("state_fields", ["/a:x", "/a:x"], "twice"),
        ("state_fields", ["/a:x", "/a:position[cart"], "not a path"),
        ("command_type", "Twist", "such as"),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value, words):
    with pytest.raises(ValueError, match=f"^{name} .*{words}"):
        NodeSettings(**{"n_states": 2, "n_inputs": 1, "u_min": -1, name: value})


@pytest.mark.parametrize("name", parameters.scenarios())
def test_settings_survive_a_round_trip_through_a_parameter_file(name, tmp_path):
    awkward = {"checkpoint": 'a: "b" #c\n1e3', "u_min": -2, "x_max": 1e-7, "learning": False}
    scenario = Scenario.load(name).changed(awkward)
    path = tmp_path / "copy.yaml"
    path.write_text(parameters.dump({n: scenario.for_ros(n) for n in ("pfdeepo", "plant")}))
    copy = Scenario.load(str(path))
    for field in NodeSettings.fields():
        np.testing.assert_array_equal(*(getattr(s.controller, field) for s in (copy, scenario)))
    np.testing.assert_array_equal(copy.plant.b, scenario.plant.b)


@pytest.mark.parametrize(
    "section", ["/**:", "pfdeepo:", "/**/pfdeepo:", "/left/pfdeepo:", "left:\n pfdeepo:"]
)
def test_the_users_file_wins_under_any_heading(section, tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text(f"{section}\n  ros__parameters:\n    gamma: 7\n")
    namespace = "left" if "left" in section else ""
    assert Scenario.load("default", str(path), namespace).controller.gamma == 7


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("/**:\n  ros__parameters:\n    gama: 1", "'gama'; did you mean 'gamma'"),
        ("/right/pfdeepo:\n  ros__parameters:\n    gamma: 1", "no parameters for pfdeepo"),
        ("gamma: 1", "ros__parameters"),
        ("a: [1", "not valid YAML"),
    ],
)
def test_a_bad_file_is_explained(text, words, tmp_path):
    (path := tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(ValueError, match=f"mine.yaml.*{words}"):
        Scenario.load("default", str(path), "left")


def test_ranges_come_from_the_checks_and_follow_the_other_settings():
    s = NodeSettings(2, 1, gamma="auto")
    assert {name: str(s.range_of(name)) for name in ("gamma", "eta", "delay", "r", "u_max")} == {
        "gamma": "at least 0",
        "eta": "above 0 and at most 1",
        "delay": "at least 0 and at most 50",
        "r": "above 0",
        "u_max": "None",
    }
    assert str(NodeSettings(2, 1, step_rule="gradient").range_of("eta")) == "above 0"


def test_a_setpoint_beyond_the_bounds_is_refused():
    with pytest.raises(ValueError, match="setpoint must lie between"):
        Settings(1, 1, x_max=3).changed(setpoint=10)
